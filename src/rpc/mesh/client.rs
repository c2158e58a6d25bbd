//! The command line's connection to a node.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::connection::{Connection, Lane, Terms};
use super::failure::{Failure, first_success};
use super::hello::{Hello, Member, approach, resolve};
use super::tls::{Stream, Tls};
use crate::env::Env;
use crate::fault::{Fault, Result};
use crate::id::NodeId;
use crate::rpc::{Call, Request};

/// There is no other replica to turn to, so patience costs nothing.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(15);

/// Not a member: the node neither remembers it nor calls it, and handlers see the all-zero id.
pub struct Client(Arc<Connection>);

impl Client {
    pub async fn connect(env: Env, addr: &str, secret: [u8; 32]) -> Result<Client> {
        let hello = Hello::new(Lane::Bulk, None);
        let (stream, node) = reach(&Tls::new(&secret)?, addr, &hello)
            .await
            .map_err(|failure| Fault::Refused(format!("cannot connect to the node at {addr}: {failure}")))?;
        let terms = Terms { peer: node.id, lane: hello.lane, call_timeout: None, silence_timeout: SILENCE_TIMEOUT };
        Ok(Client(Connection::start(&env, Arc::default(), terms, stream, Some(hello.frame()), |_, _| ())))
    }

    pub fn node(&self) -> NodeId {
        self.0.terms.peer
    }

    /// Waits for as long as the node is alive, and fails with `Unreachable` when it is not.
    pub async fn call<R: Request>(&self, request: &R) -> Result<R::Reply> {
        self.0.call(Call::new(request, Bytes::new())?).await?.decode()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.0.close();
    }
}

async fn reach(tls: &Tls, addr: &str, hello: &Hello) -> Result<(Stream, Member), Failure> {
    first_success(resolve(addr).await?.into_iter().map(|to| approach(tls, to, hello))).await
}
