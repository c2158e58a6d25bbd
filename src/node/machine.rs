//! What a node needs from the machine: ports, writable folders and file descriptors.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::fs::{Access, access};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};

use super::config::Config;
use crate::api::server::{Listener, Tls, TlsFiles};
use crate::store::DirUse;

/// Lets a burst of clients wait for their turn, and not for a retransmission.
const BACKLOG: u32 = 4096;

pub struct Listeners {
    pub rpc: TcpListener,
    pub s3: Option<Listener>,
    pub web: Option<Listener>,
    pub admin: Option<Listener>,
}

/// Changes nothing on disk, so that a node that cannot run leaves no trace.
pub fn claim(config: &Config) -> Result<Listeners> {
    check_writable("metadata_dir", &config.disks.metadata_dir)?;
    for dir in config.disks.data_dirs.iter().filter(|dir| matches!(dir.usage, DirUse::Capacity(_))) {
        check_writable("data_dir", &dir.path)?;
    }
    let s3 = config.s3_bind.map(|address| listen("[s3_api] api_bind_addr", "CARPORT_S3_API_API_BIND_ADDR", address));
    let s3 = s3.map(|tcp| secure("[s3_api]", tcp?, config.s3_tls.as_ref()));
    let web = config.web.as_ref().map(|web| {
        secure("[s3_web]", listen("[s3_web] bind_addr", "CARPORT_S3_WEB_BIND_ADDR", web.bind)?, web.tls.as_ref())
    });
    Ok(Listeners {
        s3: s3.transpose()?,
        web: web.transpose()?,
        rpc: listen("rpc_bind_addr", "CARPORT_RPC_BIND_ADDR", config.rpc.bind)?,
        admin: listen_for_admins(config)?,
    })
}

fn secure(table: &str, tcp: TcpListener, files: Option<&TlsFiles>) -> Result<Listener> {
    let tls = files.map(Tls::load).transpose().map_err(|cause| anyhow!("cannot set up TLS for {table}: {cause}"))?;
    Ok(Listener { tcp, tls })
}

fn listen_for_admins(config: &Config) -> Result<Option<Listener>> {
    let Some(address) = config.admin.bind else { return Ok(None) };
    match listen("[admin] api_bind_addr", "CARPORT_ADMIN_API_BIND_ADDR", address) {
        Err(error) if config.admin.is_optional => {
            tracing::warn!("running without the console: {error}");
            Ok(None)
        }
        tcp => secure("[admin]", tcp?, config.admin.tls.as_ref()).map(Some),
    }
}

fn listen(key: &str, variable: &str, address: SocketAddr) -> Result<TcpListener> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    open().map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use, perhaps by another Carport. Stop that program, or".into(),
            ErrorKind::AddrNotAvailable => "this machine has no such address;".into(),
            _ => format!("{error};"),
        };
        anyhow!("cannot listen on {address}: {cause} set another address as {key} or {variable}")
    })
}

fn check_writable(key: &str, dir: &Path) -> Result<()> {
    let check = || {
        let dir = std::path::absolute(dir)?;
        let existing = dir.ancestors().find(|path| path.symlink_metadata().is_ok()).unwrap_or(&dir);
        ensure!(existing.is_dir(), "{} is not a directory; choose another path", existing.display());
        access(existing, Access::WRITE_OK | Access::EXEC_OK).map_err(|error| {
            anyhow!(
                "cannot write to {}: {error}; let this user write there, or choose another path",
                existing.display()
            )
        })
    };
    check().with_context(|| format!("cannot use {} as {key}", dir.display()))
}

/// The usual soft limit of 1024 is less than the connections and database files of a busy node.
pub fn raise_open_files_limit() {
    /// The most that macOS grants when the hard limit is infinite.
    const WITHOUT_HARD_LIMIT: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(WITHOUT_HARD_LIMIT);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
