//! Makes the secret files that do not exist yet, so that nodes which share a folder agree on secrets that nobody chose.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};

use super::config::{Variables, secret_files};
use super::write_private;
use crate::env::Env;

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
fn create(env: &Env, path: &Path, bytes: usize) -> std::io::Result<()> {
    let draft = path.with_added_extension(format!("{:016x}", env.random_u64()));
    write_private(&draft, &format!("{}\n", hex::encode(Vec::from_iter(env.random::<32>().into_iter().take(bytes)))))?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(draft)?;
    match linked {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => std::path::absolute(path)?.parent().map_or(Ok(()), |dir| fs::File::open(dir)?.sync_all()),
    }
}
