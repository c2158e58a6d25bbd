use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::*;

const CLUSTERS: [ClusterId; 2] = [ClusterId([1; 16]), ClusterId([2; 16])];

#[tokio::test]
async fn a_wrong_secret_cannot_join_and_each_side_says_so_once() {
    let a = Node::start(config(1)).await;
    let b = Node::start(MeshConfig { secret: [8; 32], bootstrap: vec![at(a.socket)], ..config(2) }).await;
    for _ in 0..3 {
        assert_refused(b.mesh.connect(at(a.socket)).await, "rpc_secret differs");
    }
    for node in [a, b] {
        node.complains_of("rpc_secret differs").await;
        assert_eq!((node.mesh.peers().len(), node.mesh.shared.complaints.recent().len()), (0, 1));
    }
}

#[tokio::test]
async fn nodes_of_different_clusters_refuse_each_other() {
    let (a, b) = (Node::start(config(1)).await, Node::start(config(2)).await);
    a.mesh.set_cluster(CLUSTERS[0], Vec::new());
    b.mesh.set_cluster(CLUSTERS[1], Vec::new());
    assert_refused(a.mesh.connect(at(b.socket)).await, "another cluster");
    b.complains_of("another cluster").await;
    assert_eq!((a.mesh.peers(), b.mesh.peers()), (vec![], vec![]));
}

#[tokio::test]
async fn nodes_that_turn_out_to_be_in_different_clusters_part() {
    let (a, b) = pair(config(1)).await;
    a.mesh.set_cluster(CLUSTERS[0], Vec::new());
    b.mesh.set_cluster(CLUSTERS[1], Vec::new());
    until(|| a.mesh.peers().is_empty() && b.mesh.peers().is_empty()).await;
}

#[tokio::test]
async fn peers_are_learnt_through_a_third_node() {
    let (a, b) = pair(config(1)).await;
    let (addr, _ipv6) = b.by_name();
    let by_name = PeerAddr { id: Some(id(2)), addr };
    let c = Node::start(MeshConfig { bootstrap: vec![by_name], ..config(3) }).await;
    a.sees(&[2, 3]).await;
    c.sees(&[1, 2]).await;
    assert_eq!(c.rpc.call(id(1), &Probe::Echo).await, Ok(id(3)));
    assert_eq!(a.book().addresses(id(3)), [c.socket.to_string()]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nodes_that_share_one_bootstrap_list_connect_once_and_stay_connected() {
    let listeners = [listener().await, listener().await, listener().await, listener().await];
    let list: Vec<_> = listeners.iter().map(|listener| at(listener.local_addr().unwrap())).collect();
    let start = |(number, listener)| Node::start_on(listener, MeshConfig { bootstrap: list.clone(), ..config(number) });
    let nodes: Vec<Node> = (1..).zip(listeners).map(start).collect();
    let mut watches = Vec::new();
    for node in &nodes {
        until(|| node.rpc.peers().len() == 3).await;
        watches.push(node.rpc.watch_peers());
    }
    sleep(Duration::from_millis(300)).await;
    for (node, watch) in nodes.iter().zip(watches) {
        assert!(!watch.has_changed().unwrap());
        assert_eq!(node.mesh.shared.complaints.recent(), [""; 0]);
    }
}

#[tokio::test]
async fn a_bootstrap_peer_is_retried_until_it_starts() {
    let reserved = reserved();
    let a = Node::start(MeshConfig { bootstrap: vec![at(reserved.local_addr().unwrap())], ..config(1) }).await;
    a.complains_of("bootstrap_peers").await;
    let _b = Node::start_on(reserved.listen(16).unwrap(), config(2));
    a.sees(&[2]).await;
}

#[tokio::test]
async fn a_node_that_restarts_on_a_new_address_is_found_again() {
    let (a, b) = pair(config(1)).await;
    let known = b.book();
    let _old_address = b.vacate().await;
    a.sees(&[]).await;
    let b = Node::start(MeshConfig { known, ..config(2) }).await;
    a.sees(&[2]).await;
    assert_eq!(a.book().addresses(id(2)), [b.socket.to_string()]);
}

#[tokio::test]
async fn a_wiped_node_is_accepted_and_its_old_id_no_longer_dialled() {
    let (a, b) = pair(config(1)).await;
    let _wiped = Node::start_on(b.vacate().await, config(3));
    a.sees(&[3]).await;
    until(|| a.book().addresses(id(2)).is_empty()).await;
    let old = &a.mesh.peers()[0];
    assert_eq!((old.id, old.up, &old.addr), (id(2), false, &None));
}

#[tokio::test]
async fn a_wildcard_address_becomes_the_source_ip_with_the_advertised_port() {
    let listener = listener().await;
    let public_addr = Some(format!("0.0.0.0:{}", listener.local_addr().unwrap().port()));
    let (a, b) = (Node::start_on(listener, MeshConfig { public_addr, ..config(1) }), Node::start(config(2)).await);
    a.mesh.connect(at(b.socket)).await.unwrap();
    b.sees(&[1]).await;
    assert_eq!(b.book().addresses(id(1)), [a.socket.to_string()]);
    assert_eq!(Listens::OnPort(3901).address("[::ffff:192.0.2.1]:50000".parse().unwrap()), "192.0.2.1:3901");
}

#[tokio::test]
async fn a_wrong_id_a_twin_and_the_node_itself_are_refused() {
    let (a, twin, b) = (Node::start(config(1)).await, Node::start(config(1)).await, Node::start(config(2)).await);
    assert_refused(a.mesh.connect(PeerAddr { id: Some(id(3)), ..at(b.socket) }).await, "correct the id");
    assert_refused(a.mesh.connect(at(a.socket)).await, "this node itself");
    assert_refused(a.mesh.connect(at(twin.socket)).await, "has this node's id");
    twin.complains_of("has this node's id").await;
    assert_eq!((a.mesh.peers(), b.mesh.peers()), (vec![], vec![]));
}

#[tokio::test]
async fn a_protocol_that_is_too_new_or_too_old_is_refused() {
    let node = Node::start(config(1)).await;
    for (protocol, words) in [(2..=3, "too new"), (0..=0, "too old")] {
        let _stream = greet(&node, &Hello { protocol, ..Hello::new(Lane::Control, None) }).await;
        node.complains_of(words).await;
    }
}

#[tokio::test]
async fn idle_sockets_make_way_for_a_member() {
    let (a, b) = (Node::start(config(1)).await, Node::start(config(2)).await);
    let mut idle = Vec::new();
    for _ in 0..300 {
        idle.push(TcpStream::connect(a.socket).await.unwrap());
    }
    assert_eq!(b.mesh.connect(at(a.socket)).await, Ok(id(1)));
    let oldest = timeout(hello::HANDSHAKE_TIMEOUT / 2, idle[0].read(&mut [0])).await;
    assert_eq!(oldest.unwrap().unwrap(), 0);
}
