//! A client that is made from another keeps that one's settings.

use std::time::Duration;

use matchpoint_client::{Client, Durability, Error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::time::Instant;

use crate::mock::Group;

/// The default of etcd's `--grpc-keepalive-min-time`.
const ETCD_MIN_PING_INTERVAL: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(120);

/// Speaks just enough HTTP/2 to keep a call waiting, and returns when the first PING frame arrives.
async fn await_ping(listener: TcpListener) {
    const PREFACE_BYTES: usize = 24;
    const EMPTY_SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const PING: u8 = 6;
    let (mut socket, _) = listener.accept().await.unwrap();
    socket.read_exact(&mut [0; PREFACE_BYTES]).await.unwrap();
    socket.write_all(&EMPTY_SETTINGS).await.unwrap();
    loop {
        let mut header = [0; 9];
        socket.read_exact(&mut header).await.unwrap();
        if header[3] == PING {
            return;
        }
        let length = u32::from_be_bytes([0, header[0], header[1], header[2]]);
        socket.read_exact(&mut vec![0; length as usize]).await.unwrap();
    }
}

async fn time_to_first_ping(make: impl FnOnce(&str) -> Result<Client, Error>) -> Duration {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = make(&listener.local_addr().unwrap().to_string()).unwrap().with_timeout(PATIENCE);
    let started = Instant::now();
    tokio::select! {
        biased;
        () = await_ping(listener) => started.elapsed(),
        answers = client.space() => panic!("the call ended without a ping: {answers:?}"),
    }
}

#[tokio::test]
async fn a_client_for_etcd_pings_no_faster_than_etcd_allows() {
    let (direct, derived, derived_twice) = tokio::join!(
        time_to_first_ping(|address| Client::for_etcd([address])),
        time_to_first_ping(|address| Client::for_etcd([address])?.via([address])),
        time_to_first_ping(|address| Client::for_etcd([address])?.via([address])?.clone().via([address])),
    );
    for interval in [direct, derived, derived_twice] {
        assert!(interval >= ETCD_MIN_PING_INTERVAL, "{direct:?}, {derived:?}, {derived_twice:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn via_keeps_the_connector_the_durability_and_the_session() {
    let group = Group::with_master(0);
    let client = group.client(&[0, 1, 2]).with_durability(Durability::All);
    let derived = client.via(["1"]).unwrap().via(["2"]).unwrap();
    let written = derived.database("db").put("key", "value").await.unwrap();
    assert_eq!(written.revision, 2);
    assert_eq!(group.state().writes[0].durability(), Durability::All);
    assert_eq!(client.last_token(), Some(written.token));
}

#[tokio::test]
async fn via_dials_an_endpoint_that_the_connector_was_not_made_for() {
    let client = Group::with_master(0).client(&[0]);
    assert!(time_to_first_ping(|address| client.via([address])).await < PATIENCE);
    assert!(matches!(client.via(["1"]), Err(Error::BadEndpoint(_))));
}
