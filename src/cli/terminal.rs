//! Speaks with the operator: results on stdout, remarks and questions on stderr.

use std::io::{ErrorKind, IsTerminal, Write};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::Serialize;

use super::text::{Page, safe};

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
