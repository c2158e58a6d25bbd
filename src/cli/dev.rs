//! `carport dev`: a cluster of child processes on loopback.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::Serialize;
use tokio::process::{Child, ChildStdin, Command};
use tokio::time::{Instant, sleep};

use super::Options;
use super::server::{StopSignals, aws_line};
use super::terminal::{show, tell};
use super::text::{Page, count, quoted};
use crate::api::admin::{AdminClient, ApplyLayout, AssignRole, ConnectNode, GetStatus, ProvideAccess};
use crate::env::Env;
use crate::node::config::{self, Config, Variables};
use crate::node::{Welcome, check_can_start, write_private};
use crate::rpc::PeerAddr;

const DEFAULT_NODES: u16 = 3;
const DEFAULT_PORT: u16 = 3900;
/// Leaves each node room for Garage's usual ports, 3900 to 3904.
const PORT_STEP: u16 = 10;
/// Only the ratio between capacities matters, and here all are equal.
const CAPACITY: u64 = 10_000_000_000;
const START_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(50);
/// The name of both the key and the bucket.
const NAME: &str = "dev";

#[derive(Args)]
pub struct Dev {
    /// How many nodes [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=20))]
    nodes: Option<u16>,
    /// The first node's S3 port; RPC is 1 higher, the console 3 higher, and each further node is 10 higher [default: 3900]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=65_000))]
    port: Option<u16>,
    /// Where the config files, data and logs are kept between runs
    #[arg(long, default_value = "carport-dev")]
    dir: PathBuf,
}

#[derive(Serialize)]
struct Ready {
    #[serde(flatten)]
    welcome: Welcome,
    nodes: Vec<Member>,
}

#[derive(Serialize)]
struct Member {
    endpoint: Option<String>,
    pid: Option<u32>,
    config: PathBuf,
}

struct Process {
    file: PathBuf,
    config: Config,
    child: Child,
    /// The node stops when this closes.
    lifeline: Option<ChildStdin>,
}

impl Dev {
    pub async fn run(self, options: &Options) -> Result<()> {
        ensure!(options.config.is_none(), "`carport dev` writes its own config files; leave out -c");
        let mut signals = StopSignals::listen()?;
        let mut processes = Vec::new();
        let outcome = tokio::select! {
            outcome = self.start_and_watch(&mut processes, options.json) => outcome,
            () = signals.next() => Ok(()),
        };
        processes.iter_mut().for_each(|process| process.lifeline = None);
        for process in &mut processes {
            tokio::select! {
                _ = process.child.wait() => {}
                () = signals.next() => break,
            }
        }
        outcome
    }

    async fn start_and_watch(&self, processes: &mut Vec<Process>, json: bool) -> Result<()> {
        let first = Config::load_first_access(config::variables()?)?;
        for (file, config) in self.prepare()? {
            processes.push(Process::spawn(file, config)?);
        }
        let mut clients = Vec::new();
        for process in processes.iter_mut() {
            clients.push(process.reach().await?);
        }
        form(processes, &clients).await?;
        let bucket = first.bucket.or_else(|| Some(NAME.into()));
        let key = clients[0].call(ProvideAccess { name: NAME.into(), key: first.key, bucket: bucket.clone() }).await?;
        let welcome = Welcome::new(&processes[0].config, key, bucket).context("the first node serves no S3")?;
        let member = |p: &Process| Member { endpoint: p.config.endpoint(), pid: p.child.id(), config: p.file.clone() };
        show(json, &Ready { welcome, nodes: processes.iter().map(member).collect() }, ready_page)?;
        watch(processes).await
    }

    fn file_of(&self, index: u16) -> PathBuf {
        self.dir.join(format!("node{}", index + 1)).join("garage.toml")
    }

    /// Files from an earlier run are kept, since the operator may have edited them.
    fn prepare(&self) -> Result<Vec<(PathBuf, Config)>> {
        let existing = (0..u16::MAX).take_while(|&index| self.file_of(index).exists()).count() as u16;
        let nodes = self.nodes.unwrap_or(if existing == 0 { DEFAULT_NODES } else { existing });
        let dir = self.dir.display();
        if existing == 0 {
            self.write_configs(nodes).with_context(|| format!("cannot set up a cluster in {dir}"))?;
        } else if nodes != existing {
            bail!("{dir} holds a cluster of {}; leave out --nodes, or delete the folder", count(existing, "node"));
        }
        let load = |file: PathBuf| Config::load(Some(&file), Variables::new()).map(|config| (file, config));
        let configs = (0..nodes).map(|index| load(self.file_of(index))).collect::<Result<Vec<_>>>()?;
        ensure!(
            self.port.is_none_or(|port| configs[0].1.s3_bind.is_some_and(|bind| bind.port() == port)),
            "{dir} holds a cluster on other ports; leave out --port, or delete the folder"
        );
        configs.iter().try_for_each(|(_, config)| check_can_start(config))?;
        Ok(configs)
    }

    fn write_configs(&self, nodes: u16) -> Result<()> {
        let port_of = |index| self.port.unwrap_or(DEFAULT_PORT) + index * PORT_STEP;
        for port in (0..nodes).flat_map(|index| [0, 1, 3].map(|offset| port_of(index) + offset)) {
            let probe = std::net::TcpListener::bind(("127.0.0.1", port));
            probe.with_context(|| format!("cannot listen on port {port}; choose others with --port"))?;
        }
        let [secret, token] = [(); 2].map(|()| hex::encode(Env::system().random::<32>()));
        // The first node's file comes last, so that an interrupted set-up starts again.
        for index in (0..nodes).rev() {
            let (file, s3_port, rpc_port) = (self.file_of(index), port_of(index), port_of(index) + 1);
            DirBuilder::new().recursive(true).mode(0o700).create(file.with_file_name(""))?;
            let (replication, admin_port) = (nodes.min(3), s3_port + 3);
            let text = format!(
                "metadata_dir = \"meta\"\ndata_dir = \"data\"\nreplication_factor = {replication}\n\
                 rpc_secret = \"{secret}\"\nrpc_bind_addr = \"127.0.0.1:{rpc_port}\"\n\n\
                 [s3_api]\napi_bind_addr = \"127.0.0.1:{s3_port}\"\n\n\
                 [admin]\napi_bind_addr = \"127.0.0.1:{admin_port}\"\nadmin_token = \"{token}\"\n"
            );
            write_private(&file, &text)?;
        }
        Ok(())
    }
}

impl Process {
    fn spawn(file: PathBuf, config: Config) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log_of(&file))?;
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("-c").arg(&file).args(["server", "--stop-with-stdin"]);
        // These would override the files, and give every node the same folders and ports.
        for name in config::variables()?.keys() {
            command.env_remove(name);
        }
        // In a group of its own, a node sees no Ctrl-C, and is stopped from here.
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log).process_group(0).kill_on_drop(true);
        let mut child = command.spawn().context("cannot start a node")?;
        Ok(Self { file, config, lifeline: child.stdin.take(), child })
    }

    fn address(&self) -> PeerAddr {
        PeerAddr { id: None, addr: self.config.rpc.local_addr().to_string() }
    }

    async fn reach(&mut self) -> Result<AdminClient> {
        let secret = self.config.rpc_secret()?.context("the node has no rpc_secret")?;
        let (deadline, log) = (Instant::now() + START_TIMEOUT, log_of(&self.file));
        loop {
            if self.child.try_wait()?.is_some() {
                let text = std::fs::read_to_string(&log)?;
                bail!("a node did not start; {} ends with: {}", log.display(), text.lines().last().unwrap_or_default());
            }
            match AdminClient::connect(Env::system(), &self.address(), secret).await {
                Err(_) if Instant::now() < deadline => sleep(POLL).await,
                outcome => return outcome.with_context(|| format!("a node did not start; see {}", log.display())),
            }
        }
    }
}

fn log_of(config_file: &Path) -> PathBuf {
    config_file.with_file_name("log")
}

/// Connects the nodes, and gives them a layout unless they have one.
async fn form(processes: &[Process], clients: &[AdminClient]) -> Result<()> {
    for (index, client) in clients.iter().enumerate() {
        for earlier in &processes[..index] {
            client.call(ConnectNode { address: earlier.address().to_string() }).await?;
        }
    }
    if clients[0].call(GetStatus).await?.layout_version == 0 {
        for (number, client) in (1..).zip(clients) {
            let (nodes, zone) = (vec![client.node().to_string()], Some(format!("zone{number}")));
            clients[0].call(AssignRole { nodes, zone, capacity: Some(CAPACITY), ..AssignRole::default() }).await?;
        }
        clients[0].call(ApplyLayout { version: Some(1) }).await?;
    }
    Ok(())
}

/// Killing a node is one of the things to try, so the others run on.
async fn watch(processes: &mut [Process]) -> Result<()> {
    let mut running: Vec<_> =
        processes.iter_mut().map(|p| Box::pin(async { (p.child.wait().await, p.file.as_path()) })).collect();
    while !running.is_empty() {
        let ((status, file), _, rest) = futures_util::future::select_all(running).await;
        let file = quoted(&file.to_string_lossy());
        tell(&Page::of(format!("A node has ended ({}). To bring it back: carport -c {file} server", status?)));
        running = rest;
    }
    bail!("every node has ended")
}

fn ready_page(Ready { welcome, nodes }: &Ready) -> Page {
    let mut page = Page::of(format!("A cluster of {} is running. Ctrl-C stops it.", count(nodes.len(), "node")));
    let row = |node: &Member| {
        let pid = node.pid.map(|pid| pid.to_string());
        [node.endpoint.clone().unwrap_or_default(), pid.unwrap_or_default(), node.config.display().to_string()]
    };
    page.line("").table(["S3", "Process", "Config file"], nodes.iter().map(row));
    let bucket = welcome.bucket.clone().unwrap_or_default();
    page.line("").fields([("Key id", welcome.key_id.clone()), ("Secret", welcome.secret.clone()), ("Bucket", bucket)]);
    if let Some(link) = &welcome.console {
        page.paragraph(format!("Web console: {link}"));
    }
    page.paragraph("To try it:").paragraph(aws_line(welcome));
    if let Some(node) = nodes.first() {
        page.line(format!("  carport -c {} status", quoted(&node.config.to_string_lossy())));
    }
    page
}
