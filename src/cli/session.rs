//! A command's connection to its node, and to the operator.

use std::io::{ErrorKind, IsTerminal, Write};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use serde::Serialize;

use super::Options;
use super::text::{Page, safe};
use crate::api::admin::{AdminClient, Operation};
use crate::env::Env;
use crate::rpc::PeerAddr;

pub struct Session {
    client: AdminClient,
    pub json: bool,
}

impl Session {
    pub async fn open(options: &Options) -> Result<Self> {
        let config = options.load_config()?;
        let peer = match options.host() {
            Some(host) => host.parse().map_err(|mistake| anyhow!("--rpc-host: {mistake}"))?,
            None => PeerAddr { id: None, addr: config.rpc.local_addr().to_string() },
        };
        let secret = config.rpc_secret()?.context(
            "found no node to talk to. Name its config file with `-c FILE`, give `-h HOST:PORT --rpc-secret-file \
             FILE`, or run this in the folder where `carport server` was started",
        )?;
        Ok(Self { client: AdminClient::connect(Env::system(), &peer, secret).await?, json: options.json })
    }

    pub async fn call<O: Operation>(&self, operation: O) -> Result<O::Reply> {
        Ok(self.client.call(operation).await?)
    }

    /// Calls the node, and shows its reply.
    pub async fn run<O: Operation>(&self, operation: O, render: impl FnOnce(&O::Reply) -> Page) -> Result<()> {
        show(self.json, &self.call(operation).await?, render)
    }

    pub fn show<T: Serialize>(&self, reply: &T, render: impl FnOnce(&T) -> Page) -> Result<()> {
        show(self.json, reply, render)
    }

    /// Adds to the result for people. Scripts get the result alone.
    pub fn remark(&self, render: impl FnOnce() -> Page) {
        if !self.json {
            tell(&render());
        }
    }
}

pub fn show<T: Serialize>(json: bool, value: &T, render: impl FnOnce(&T) -> Page) -> Result<()> {
    let text = if json { serde_json::to_string_pretty(value)? + "\n" } else { render(value).as_str().into() };
    print(&text)
}

pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        // A reader such as `head` may leave when it has seen enough.
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error).context("cannot print the result"),
        _ => Ok(()),
    }
}

/// Tells the operator something that is not the command's result.
pub fn tell(page: &Page) {
    let _ = std::io::stderr().write_all(page.as_str().as_bytes());
}

#[derive(Args)]
pub struct Consent {
    /// Do not ask for confirmation
    #[arg(long, global = true)]
    yes: bool,
}

impl Consent {
    /// `action` completes "This will ...".
    pub fn require(&self, action: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        let action = safe(action);
        if !std::io::stdin().is_terminal() {
            bail!("this would {action}; add --yes to go ahead");
        }
        write!(std::io::stderr(), "This will {action}. Go ahead? [y/N] ")?;
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "cancelled; nothing was changed");
        Ok(())
    }
}
