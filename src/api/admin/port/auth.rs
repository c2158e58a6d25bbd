//! Who may use the admin port. No cookie counts, so another site cannot act through an operator's browser.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http::StatusCode;
use http::header::AUTHORIZATION;
use subtle::ConstantTimeEq;

use super::{Context, Refusal, Result};

/// Has no `Debug`, so that it cannot slip into a log.
#[derive(Clone)]
pub struct Token(String);

impl Token {
    /// The token, or what it should have been.
    pub fn parse(text: &str) -> std::result::Result<Self, String> {
        match text.trim() {
            token if (1..=1024).contains(&token.len()) && token.chars().all(|c| c.is_ascii_graphic()) => {
                Ok(Self(token.into()))
            }
            _ => Err("must be printable ASCII with no spaces; `openssl rand -hex 32` makes a good one".into()),
        }
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Compares hashes, so that the time taken tells nothing of the length either.
    fn is(&self, offered: &str) -> bool {
        blake3::hash(self.0.as_bytes()).as_bytes().ct_eq(blake3::hash(offered.as_bytes()).as_bytes()).into()
    }
}

#[derive(Clone, Default)]
pub struct Tokens {
    pub admin: Option<Token>,
    /// Opens `/metrics` alone.
    pub metrics: Option<Token>,
}

fn closed(setting: &str) -> Refusal {
    Refusal::new(StatusCode::FORBIDDEN, format!("this is closed, since the node's [admin] table has no {setting}"))
}

fn check(request: &Request, accepted: &[&Option<Token>], setting: &str) -> Result<()> {
    if accepted.iter().all(|token| token.is_none()) {
        return Err(closed(setting));
    }
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    let problem = match header.and_then(|header| header.split_once(' ')) {
        Some((scheme, offered)) if scheme.eq_ignore_ascii_case("Bearer") => {
            if accepted.iter().copied().flatten().any(|token| token.is(offered.trim())) {
                return Ok(());
            }
            format!("that is not this node's {setting}")
        }
        _ => format!("send the node's {setting} in the header `Authorization: Bearer TOKEN`"),
    };
    Err(Refusal::new(StatusCode::UNAUTHORIZED, problem))
}

pub(super) async fn require_admin(State(shared): Context, request: Request, next: Next) -> Result<Response> {
    check(&request, &[&shared.tokens.admin], "admin_token")?;
    Ok(next.run(request).await)
}

pub(super) async fn require_metrics(State(shared): Context, request: Request, next: Next) -> Result<Response> {
    check(&request, &[&shared.tokens.metrics, &shared.tokens.admin], "metrics_token")?;
    Ok(next.run(request).await)
}

/// Asks for no token, but only that there is one.
pub(super) async fn require_open(State(shared): Context, request: Request, next: Next) -> Result<Response> {
    shared.tokens.admin.as_ref().ok_or_else(|| closed("admin_token"))?;
    Ok(next.run(request).await)
}
