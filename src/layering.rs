//! Checks that each module uses only those declared after it in lib.rs.

use std::fs;
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension != "rs") => Vec::new(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

#[test]
fn imports_run_one_way() {
    let declarations = include_str!("lib.rs").lines();
    let modules: Vec<_> = declarations.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    assert!(modules.contains(&"table"));
    let root = concat!("crate", "::");
    for (level, module) in modules.iter().enumerate() {
        for file in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module)) {
            let source = fs::read_to_string(&file).unwrap();
            for path in source.split(root).skip(1) {
                // A braced list would hide its members, so it counts as a name that no module has.
                let used = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                assert!(modules[level..].contains(&used), "{} uses {root}{used}", file.display());
            }
        }
    }
}
