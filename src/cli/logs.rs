//! Where logs go, and what they look like.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::node::config::LogFormat;

/// `RUST_LOG` overrides `level`.
pub fn start(level: LevelFilter, format: LogFormat) {
    // An operator's `RUST_LOG=garage=info` would otherwise silence everything.
    let directives = std::env::var("RUST_LOG").unwrap_or_default().replace("garage=", "carport=");
    let filter = EnvFilter::builder().with_default_directive(level.into()).parse_lossy(directives);
    // Reporting a closed stderr on stderr would panic.
    let logs =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).log_internal_errors(false);
    match format {
        LogFormat::Text => {
            logs.with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).init()
        }
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}
