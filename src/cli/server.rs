//! `carport server`.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tracing_subscriber::filter::LevelFilter;

use super::terminal::show;
use super::text::{Page, quoted};
use super::{Options, logs};
use crate::node::{Node, Welcome, config, create_missing_secrets};

#[derive(Args)]
pub struct Server {
    /// The config file; without one, a single node runs on 127.0.0.1:3900 with its data in ./carport-data
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Apply a one-node layout if there is none, as a node without a config file does
    #[arg(long)]
    single_node: bool,
    /// Fill each secret file that the settings name, and that does not exist, with a random secret
    #[arg(long)]
    create_secrets: bool,
    // Garage needs these two before it reads GARAGE_DEFAULT_*. Here the variables are enough.
    #[arg(long, hide = true)]
    default_access_key: bool,
    #[arg(long, hide = true)]
    default_bucket: bool,
    /// Stop when standard input closes, which it does however the parent process ends
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Server {
    pub async fn run(self, mut options: Options) -> Result<()> {
        let mut signals = StopSignals::listen()?;
        options.config = self.config.or(options.config);
        if self.create_secrets {
            let variables = config::variables()?;
            create_missing_secrets(config::find_file(options.config.clone(), &variables).as_deref(), variables)?;
        }
        let mut config = options.load_config()?;
        logs::start(LevelFilter::INFO, config.log_format);
        if self.single_node {
            ensure!(
                config.may_stand_alone(),
                "--single-node needs replication_factor = 1 and no bootstrap_peers or [first_layout]"
            );
            config.single_node = true;
        }
        let node = tokio::select! {
            node = Node::start(config, |welcome| show(options.json, welcome, welcome_page)) => node?,
            () = signals.next() => return Ok(()),
        };

        let (stop, stopped) = oneshot::channel();
        let mut serving = std::pin::pin!(node.serve(async { drop(stopped.await) }));
        tokio::select! {
            () = &mut serving => return Ok(()),
            () = signals.next() => {}
            () = stdin_closed(), if self.stop_with_stdin => {}
        }
        tracing::info!("stopping once running requests have finished; signal again to stop at once");
        let _ = stop.send(());
        tokio::select! {
            () = serving => {}
            () = signals.next() => {}
        }
        Ok(())
    }
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn listen() -> Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

async fn stdin_closed() {
    let (close, closed) = oneshot::channel::<()>();
    // A thread of its own, since the runtime would wait for a blocking task at exit.
    std::thread::spawn(move || {
        while std::io::stdin().read(&mut [0; 64]).is_ok_and(|bytes| bytes > 0) {}
        drop(close);
    });
    let _ = closed.await;
}

fn welcome_page(welcome: &Welcome) -> Page {
    let mut page = Page::of(format!("Carport is serving S3 at {}. It has made a first access key:", welcome.endpoint));
    page.line("").fields([("  Key id", welcome.key_id.clone()), ("  Secret", welcome.secret.clone())]);
    page.paragraph("This is shown once; `carport key info --show-secret default` shows it again. To try it:");
    page.paragraph(aws_line(welcome));
    if let Some(link) = &welcome.console {
        page.paragraph("This link opens the web console; `carport console` shows it again:")
            .paragraph(format!("  {link}"));
    }
    page.line("");
    page
}

/// A command to paste that shows the store working.
pub fn aws_line(Welcome { endpoint, region, key_id, secret, bucket, .. }: &Welcome) -> String {
    let action = bucket.as_ref().map_or_else(|| "mb s3://my-bucket".into(), |bucket| format!("ls s3://{bucket}"));
    let [key_id, secret, endpoint, region] = [key_id, secret, endpoint, region].map(|word| quoted(word));
    format!(
        "  AWS_ACCESS_KEY_ID={key_id} AWS_SECRET_ACCESS_KEY={secret} \
         aws --endpoint-url {endpoint} --region {region} s3 {action}"
    )
}
