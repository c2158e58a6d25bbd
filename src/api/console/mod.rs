//! The web console: plain modules and style sheets, embedded in the binary. They use only the admin API.

use axum::Router;
use axum::routing::get;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};

/// Only our own files run, and Trusted Types leaves them no way to turn a string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! embed {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = embed![
    "icon.svg",
    "index.html",
    "lib/api.js",
    "lib/dom.js",
    "lib/format.js",
    "lib/forms.js",
    "lib/icons.js",
    "lib/live.js",
    "lib/rates.js",
    "lib/widgets.js",
    "main.js",
    "pages/buckets.js",
    "pages/grants.js",
    "pages/keys.js",
    "pages/layout-dialogs.js",
    "pages/layout-progress.js",
    "pages/layout.js",
    "pages/objects.js",
    "pages/overview.js",
    "pages/repair.js",
    "pages/share.js",
    "pages/sign-in.js",
    "pages/uploads.js",
    "styles/content.css",
    "styles/controls.css",
    "styles/shell.css",
    "styles/theme.css",
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    ASSETS.iter().fold(Router::new(), |router, &(name, text)| {
        let path = if name == "index.html" { "/".into() } else { format!("/assets/{name}") };
        let headers = [(CONTENT_TYPE, content_type(name)), (CONTENT_SECURITY_POLICY, POLICY)];
        router.route(&path, get(async move || (headers, text)))
    })
}

fn content_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    }
}
