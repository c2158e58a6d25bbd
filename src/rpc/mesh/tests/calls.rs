use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;
use crate::rpc::mesh::frame::MAX_MESSAGE_BYTES;

const NOTHING: Bytes = Bytes::new();

fn noise(seed: usize, bytes: usize) -> Bytes {
    let mut out = vec![0; bytes];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut out);
    out.into()
}

/// A small call that claims the whole bulk window.
fn heavy(probe: Probe) -> Call {
    Call { reply_bytes: usize::MAX, ..Call::new(&probe, NOTHING).unwrap() }
}

#[tokio::test]
async fn calls_and_typed_faults_cross_in_both_directions() {
    let (a, b) = pair(config(1)).await;
    assert_eq!(a.rpc.call(id(2), &Probe::Echo).await, Ok(id(1)));
    assert_eq!(b.rpc.call(id(1), &Probe::Echo).await, Ok(id(2)));
    let fault = Fault::NoQuorum(Box::new(Fault::Disk("on fire".into())));
    assert_eq!(a.rpc.call(id(2), &Probe::Fail(fault.clone())).await, Err(fault));
    assert_eq!(a.rpc.call(id(3), &Probe::Echo).await, Err(Fault::Unreachable));
    let unserved = Call { method: Method::BlockGet, message: Message::default(), reply_bytes: 0 };
    assert!(matches!(a.rpc.send(id(2), unserved).await, Err(Fault::TooNew(_))));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn concurrent_calls_of_all_sizes_each_get_their_own_reply() {
    let (a, b) = pair(config(1)).await;
    // Both directions at once, and more than either window holds.
    let sizes = (0..5000).map(|index| index % 300).chain((0..40).map(|index| index * 30_000)).chain([20 << 20]);
    let calls = sizes.enumerate().flat_map(|(seed, bytes)| {
        [(&a, 2), (&b, 1)].map(|(from, to)| {
            let payload = noise(seed, bytes);
            Env::system().start(from.probe(to, Probe::Echo, payload.clone()).map(move |reply| Ok(reply? == payload)))
        })
    });
    assert!(join_all(calls).await.into_iter().all(|same| same == Ok(true)));
}

#[tokio::test]
async fn an_oversized_message_or_a_panic_fails_only_its_own_call() {
    let (a, _b) = pair(config(1)).await;
    assert_refused(a.probe(2, Probe::Echo, vec![0; MAX_MESSAGE_BYTES].into()).await, "over the limit");
    assert_refused(a.probe(2, Probe::Inflate(MAX_MESSAGE_BYTES), NOTHING).await, "over the limit");
    assert_refused(a.probe(2, Probe::Panic, NOTHING).await, "bug");
    assert_eq!(a.probe(2, Probe::Echo, NOTHING).await, Ok(NOTHING));
}

#[tokio::test]
async fn a_cancelled_call_holds_its_window_until_the_reply_and_small_calls_pass_it() {
    let (a, b) = pair(config(1)).await;
    assert!(a.rpc.send(id(2), heavy(Probe::Wait)).now_or_never().is_none());
    until(|| b.service.waiting.load(Ordering::SeqCst) == 1).await;

    let blocked = timeout(Duration::from_millis(200), a.rpc.send(id(2), heavy(Probe::Wait))).await;
    assert!(blocked.is_err());
    assert_eq!(a.rpc.call(id(2), &Probe::Echo).await, Ok(id(1)));

    b.service.gate.send_replace(true);
    a.rpc.send(id(2), heavy(Probe::Echo)).await.unwrap();
    assert_eq!(b.service.waiting.load(Ordering::SeqCst), 1, "the call that was cancelled while it waited was not sent");
}

#[tokio::test]
async fn calls_time_out_on_a_live_connection_which_then_recovers() {
    let (a, b) = pair(MeshConfig { call_timeout: Duration::from_secs(1), ..config(1) }).await;
    let (sent, waiting) = tokio::join!(a.rpc.send(id(2), heavy(Probe::Wait)), a.rpc.send(id(2), heavy(Probe::Wait)));
    assert_eq!((sent.err(), waiting.err()), (Some(Fault::Timeout), Some(Fault::Timeout)));
    b.service.gate.send_replace(true);
    a.rpc.send(id(2), heavy(Probe::Echo)).await.unwrap();
}

#[tokio::test]
async fn a_silent_peer_fails_the_calls_sent_to_it_and_those_waiting_for_the_window() {
    let node = Node::start(MeshConfig { silence_timeout: Duration::from_secs(1), ..config(1) }).await;
    let _silent = Scripted::join(&node, 0).await;
    let calls = [Call::new(&Probe::Echo, NOTHING).unwrap(), heavy(Probe::Echo), heavy(Probe::Echo)];
    for outcome in join_all(calls.map(|call| node.rpc.send(id(9), call))).await {
        assert_eq!(outcome.err(), Some(Fault::Unreachable));
    }
    assert_eq!(node.rpc.latency(id(9)), None);
}

#[tokio::test]
async fn neither_idleness_nor_a_stall_of_our_own_counts_as_silence() {
    let silence_timeout = Duration::from_millis(500);
    let (a, _b) = pair(MeshConfig { silence_timeout, ..config(1) }).await;
    let up = a.rpc.watch_peers();
    std::thread::sleep(2 * silence_timeout);
    sleep(2 * silence_timeout).await;
    assert!(!up.has_changed().unwrap());
    assert_eq!(a.rpc.call(id(2), &Probe::Echo).await, Ok(id(1)));
}

#[tokio::test]
async fn a_new_incarnation_fails_the_calls_to_the_old_one() {
    let node = Node::start(config(1)).await;
    let _old = Scripted::join(&node, 0).await;
    let (outcome, _new) = tokio::join!(node.rpc.send(id(9), heavy(Probe::Echo)), async {
        let listener = listener().await;
        (greet(&node, &scripted_hello(Lane::Control, 1, listener.local_addr().unwrap())).await, listener)
    });
    assert_eq!(outcome.err(), Some(Fault::Unreachable));
}

#[tokio::test]
async fn the_command_line_calls_without_joining_and_is_told_what_to_check() {
    let node = Node::start(config(1)).await;
    let (addr, _ipv6) = node.by_name();
    let client = Client::connect(Env::system(), &addr, SECRET).await.unwrap();
    assert_eq!((client.node(), client.call(&Probe::Echo).await), (id(1), Ok(NodeId::default())));
    assert_eq!(node.mesh.peers(), []);
    assert_refused(Client::connect(Env::system(), &addr, [8; 32]).await, "rpc_secret differs");

    let addr = node.socket.to_string();
    let web_server = node.vacate().await;
    assert_eq!(client.call(&Probe::Echo).await, Err(Fault::Unreachable));
    let (outcome, _socket) = tokio::join!(Client::connect(Env::system(), &addr, SECRET), async {
        let (mut socket, _) = web_server.accept().await.unwrap();
        socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        socket
    });
    assert_refused(outcome, "does not speak Carport's RPC");
    let unused = reserved();
    let addr = unused.local_addr().unwrap().to_string();
    assert_refused(Client::connect(Env::system(), &addr, SECRET).await, "nothing is listening");
}
