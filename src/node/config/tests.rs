use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use super::*;
use crate::table::Consistency;

const SECRET: &str = "00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff";

fn minimal() -> String {
    format!("metadata_dir = \"meta\"\ndata_dir = \"/data\"\nrpc_secret = \"{SECRET}\"\n")
}

fn load_in(dir: &Path, bytes: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    let file = dir.join("garage.toml");
    std::fs::write(&file, bytes).unwrap();
    let variables = variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
    Config::load(Some(&file), variables).map_err(|error| format!("{error:#}"))
}

fn load(bytes: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Result<Config, String> {
    load_in(tempfile::tempdir().unwrap().path(), bytes, variables)
}

#[test]
fn the_defaults_in_the_example_are_the_real_ones() {
    let example = include_str!("../../../garage.toml.example");
    let is_default = |line: &str| line.split_once(" = ").is_some_and(|(key, _)| !key[2..].contains(' '));
    let spelt_out = example.lines().map(|line| line.strip_prefix("# ").filter(|_| is_default(line)).unwrap_or(line));
    let spelt_out = spelt_out.collect::<Vec<_>>().join("\n");
    assert!(spelt_out.contains("\npace = "));
    let [plain, spelt_out] = [example, &spelt_out].map(|text| {
        let config = load(text, &[("CARPORT_RPC_SECRET", SECRET)]).unwrap();
        assert_eq!(config.notices, [""; 0]);
        assert!(config.disks.metadata_fsync && config.disks.data_fsync);
        format!("{:?}", config.settings)
    });
    assert_eq!(plain, spelt_out);
}

#[test]
fn the_manual_describes_every_setting() {
    let (manual, source) =
        (include_str!("../../../docs/configuration.md"), &mut Source::open(None, [].into()).unwrap());
    Config::read(source, None);
    for key in source.known() {
        let name = key.strip_suffix(".*").map_or_else(|| key.rsplit('.').next().unwrap().into(), |t| format!("[{t}]"));
        assert!(manual.contains(&format!("`{name}`")), "docs/configuration.md lacks {name}");
    }
}

#[test]
fn our_variables_beat_garages_which_beat_the_file() {
    let text = minimal() + "consistency_mode = \"degraded\"\nblock_size = \"2MiB\"\n[repair]\npace = 5";
    let variables = [
        ("GARAGE_CONSISTENCY_MODE", "dangerous"),
        ("CARPORT_CONSISTENCY_MODE", "sloppy"),
        ("GARAGE_REPAIR_PACE", "7"),
        ("CARPORT_BLOCK_SIZE", ""),
        ("CARPORT_BOOTSTRAP_PEERS", "a:1, b:2"),
    ];
    let Config { settings, rpc, .. } = load(text, &variables).unwrap();
    assert_eq!((settings.consistency, settings.pace, settings.block_bytes), (Consistency::Sloppy, 7, 2 << 20));
    assert_eq!(rpc.bootstrap.iter().map(ToString::to_string).collect::<Vec<_>>(), ["a:1", "b:2"]);
}

#[test]
fn a_relative_path_in_the_file_starts_at_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let config = load_in(dir.path(), minimal(), &[("CARPORT_DATA_DIR", "here")]).unwrap();
    assert_eq!(
        (config.disks.metadata_dir, config.disks.data_dirs[0].path.clone()),
        (dir.path().join("meta"), "here".into())
    );
}

#[test]
fn a_file_reads_the_same_however_an_editor_saved_it() {
    let text = minimal().replace("/data", "/données");
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for bytes in
        [marked.clone().into(), text.replace('\n', "\r").into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    {
        assert_eq!(load(bytes, &[]).unwrap().disks.data_dirs[0].path, Path::new("/données"));
    }
    assert!(load(b"\ndata_dir = \"/donn\xe9es\"", &[]).err().unwrap().contains("line 2 is not UTF-8"));
}

#[test]
fn a_secret_file_must_be_private_and_gives_way_to_the_environment() {
    let dir = tempfile::tempdir().unwrap();
    let (path, text) = (dir.path().join("secret"), "metadata_dir = 'm'\ndata_dir = 'd'\nrpc_secret_file = 'secret'");
    let secret =
        |variables| load_in(dir.path(), text, variables).map(|c| hex::encode(c.rpc_secret().unwrap().unwrap()));
    std::fs::write(&path, format!("\u{feff}{SECRET}\r\n")).unwrap();
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
    assert!(secret(&[]).unwrap_err().contains("chmod 600"));
    assert_eq!(secret(&[("GARAGE_ALLOW_WORLD_READABLE_SECRETS", "true")]).unwrap(), SECRET);
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
    assert_eq!(secret(&[]).unwrap(), SECRET);
    let other = "ab".repeat(32);
    assert_eq!(secret(&[("GARAGE_RPC_SECRET", &other)]).unwrap(), other);
}

#[test]
fn one_limit_sizes_every_share_of_memory_that_has_no_setting_of_its_own() {
    let shares = |text| {
        let Config { disks, settings, s3, .. } = load(minimal() + text, &[]).unwrap();
        let mib = [disks.memory_bytes, settings.block_memory_bytes, s3.limits.transfer_bytes].map(|bytes| bytes >> 20);
        (mib, s3.limits.connections)
    };
    assert_eq!(shares(""), ([64, 64, 128], 4096));
    assert_eq!(shares("memory_limit = '128MiB'"), ([16, 16, 32], 1024));
    assert_eq!(shares("memory_limit = '2GiB'\nmetadata_memory = '1GiB'"), ([1024, 256, 512], 16384));
    assert!(load(minimal() + "memory_limit = '64MiB'", &[]).err().unwrap().contains("memory_limit"));
}

#[test]
fn a_short_grace_period_shortens_the_hint_window_with_it() {
    let settings = load(minimal() + "[repair]\ngrace_period = '10s'", &[]).unwrap().settings;
    assert_eq!(settings.hint_window, Duration::from_secs(5));
}

#[test]
fn without_a_file_a_node_stands_alone_unless_it_is_told_of_a_cluster() {
    let load =
        |variables: &[(&str, &str)]| Config::load(None, variables.iter().map(|&(k, v)| (k.into(), v.into())).collect());
    let config = load(&[]).unwrap();
    assert!(config.single_node && config.s3.region.is_none());
    assert_eq!(
        (config.endpoint().unwrap(), config.rpc.public_addr()),
        ("http://127.0.0.1:3900".into(), "127.0.0.1:3901".into())
    );
    for variable in [("CARPORT_REPLICATION_FACTOR", "3"), ("CARPORT_BOOTSTRAP_PEERS", "node2:3901")] {
        assert!(!load(&[variable, ("CARPORT_RPC_SECRET", SECRET)]).unwrap().single_node);
    }
}
