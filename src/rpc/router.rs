//! Hands each incoming request to the handler of its method.

use std::collections::BTreeMap;
use std::future::Future;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use parking_lot::RwLock;

use super::{Message, Request};
use crate::fault::{Fault, Result};
use crate::id::NodeId;

type Handler = Box<dyn Fn(NodeId, Message) -> BoxFuture<'static, Result<Message>> + Send + Sync>;

#[derive(Default)]
pub struct Router {
    handlers: RwLock<BTreeMap<u16, Handler>>,
}

impl Router {
    /// Serves `R` with a method of `owner`, which is held weakly because it holds the router.
    pub fn serve<O, R, F>(&self, owner: &Arc<O>, handle: fn(Arc<O>, NodeId, R) -> F)
    where
        O: Send + Sync + 'static,
        R: Request,
        F: Future<Output = Result<R::Reply>> + Send + 'static,
    {
        self.serve_with_payload(owner, move |owner, from, request, _| {
            handle(owner, from, request).map(|reply| Ok((reply?, Bytes::new())))
        });
    }

    pub fn serve_with_payload<O, R, F, H>(&self, owner: &Arc<O>, handle: H)
    where
        O: Send + Sync + 'static,
        R: Request,
        F: Future<Output = Result<(R::Reply, Bytes)>> + Send + 'static,
        H: Fn(Arc<O>, NodeId, R, Bytes) -> F + Send + Sync + 'static,
    {
        let owner = Arc::downgrade(owner);
        let handler: Handler = Box::new(move |from, message| match (owner.upgrade(), message.decode()) {
            (Some(owner), Ok(request)) => handle(owner, from, request, message.payload)
                .map(|reply| reply.and_then(|(reply, payload)| Message::encode(&reply, payload)))
                .boxed(),
            (None, _) => ready(Err(Fault::Stopping)).boxed(),
            (_, Err(fault)) => ready(Err(fault)).boxed(),
        });
        self.handlers.write().insert(R::METHOD as u16, handler);
    }

    pub fn dispatch(&self, from: NodeId, method: u16, message: Message) -> BoxFuture<'static, Result<Message>> {
        match self.handlers.read().get(&method) {
            Some(handler) => handler(from, message),
            None => ready(Err(Fault::TooNew(format!("RPC method {method}")))).boxed(),
        }
    }
}
