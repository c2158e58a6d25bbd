//! Makes secrets that nobody chose, and keeps them in private files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};

use super::config::{Variables, secret_files};
use crate::env::Env;

/// So that nodes which share a folder agree on their secrets.
pub fn create_missing_secrets(file: Option<&Path>, variables: Variables) -> Result<()> {
    let env = Env::system();
    for (path, bytes) in secret_files(file, variables)? {
        if path.symlink_metadata().is_err() {
            // The path may be a secret under the wrong key, so only its folder is shown.
            let dir = path.parent().unwrap_or(&path).display();
            create(&env, &path, bytes).with_context(|| format!("cannot create a secret file in \"{dir}\""))?;
        }
    }
    Ok(())
}

/// Of nodes that start together one wins, and none ever sees half a file: a link, unlike a rename, replaces nothing.
fn create(env: &Env, path: &Path, bytes: usize) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{:016x}", env.random_u64()));
    write_private(&draft, &format!("{}\n", hex::encode(Vec::from_iter(env.random::<32>().into_iter().take(bytes)))))?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => sync_name(path),
    }
}

/// For a node that stands alone.
pub fn make_own(env: &Env, path: &Path) -> Result<[u8; 32]> {
    let secret = env.random();
    write_private(path, &format!("{}\n", hex::encode(secret)))
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(secret)
}

/// Writes a file that only its owner can read, durably, and whole or not at all.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    sync_name(path)
}

fn sync_name(path: &Path) -> io::Result<()> {
    std::path::absolute(path)?.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())
}
