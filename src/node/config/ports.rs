//! The website port, and what all ports have in common.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use super::source::Source;
use super::value;
use crate::api::s3::WebConfig;
use crate::api::server::{Limits, TlsFiles};

pub struct WebPort {
    pub bind: SocketAddr,
    pub tls: Option<TlsFiles>,
    pub config: WebConfig,
}

/// It has the limits of the S3 port, counted apart, so that a rush of visitors leaves S3 its own.
pub fn web(source: &mut Source, limits: Limits) -> Option<WebPort> {
    let bind = source.get("s3_web.bind_addr", value::bind_address);
    let tls = tls(source, ["s3_web.tls_cert_file", "s3_web.tls_key_file"]);
    let root_domain = source.get("s3_web.root_domain", value::domain);
    if !source.is_set("s3_web.bind_addr") && (tls.is_some() || root_domain.is_some()) {
        source.notice("s3_web.bind_addr", "is not set, so this node serves no websites");
    }
    source.ignore("s3_web.index", "each bucket names its own index document");
    bind.map(|bind| WebPort { bind, tls, config: WebConfig { root_domain, limits } })
}

/// The files are not opened here: the command line reads this configuration too, as a user who may not have the key.
pub fn tls(source: &mut Source, [certificate, key]: [&'static str; 2]) -> Option<TlsFiles> {
    for (set, other) in [(certificate, key), (key, certificate)] {
        if source.is_set(set) && !source.is_set(other) {
            source.refuse(set, &format!("needs `{other}` too; both may name one file"));
        }
    }
    let (certificate, key) = (source.path(certificate, value::text), source.path(key, value::text));
    certificate.zip(key).map(|(certificate, key)| TlsFiles { certificate, key })
}

/// Where a client on this machine reaches a port that is bound to `bind`.
pub fn from_this_machine(mut bind: SocketAddr) -> SocketAddr {
    // Containers often lack `::1`, and on Linux `[::]` takes IPv4 too unless the operator turned that off.
    let is_v6_only = || std::fs::read("/proc/sys/net/ipv6/bindv6only").is_ok_and(|text| text.starts_with(b"1"));
    if bind.ip().is_unspecified() {
        bind.set_ip(if bind.is_ipv6() && is_v6_only() {
            Ipv6Addr::LOCALHOST.into()
        } else {
            Ipv4Addr::LOCALHOST.into()
        });
    }
    bind
}
