//! A call of the JSON gateway over a WebSocket, as etcd offers it to browsers.
//!
//! Each message from the client is a request, and each line of the response is a message to it. The call goes
//! through the router like any other, so it has the same checks and limits.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::{
    AUTHORIZATION, CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, UPGRADE,
};
use axum::http::{HeaderValue, Method, Request, Response, StatusCode};
use bytes::Bytes;
use futures_util::stream::{self, SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http_body_util::BodyExt;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::protocol::{Message, Role, WebSocketConfig};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use crate::server::admission::RouteKind;
use crate::server::router::Router;
use crate::server::routes::ROUTES;

/// The limit on a message from the client, and the size of the frames that a response is cut into. A socket's buffers
/// keep the size of the largest.
const FRAME_BYTES: usize = 64 << 10;
/// How long the last response, and the closing handshake, may take.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// A browser cannot set headers. It sends the subprotocols `Bearer, TOKEN` instead, and expects the first back.
const BEARER: &str = "Bearer";

type Socket = WebSocketStream<TokioIo<Upgraded>>;

pub(super) fn is_asked_for(request: &Request<Body>) -> bool {
    let headers = request.headers();
    headers.get(UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && headers.contains_key(SEC_WEBSOCKET_KEY)
        && ROUTES.get(request.uri().path()).is_some_and(|route| route.kind == RouteKind::Gateway)
}

/// Answers the handshake of a request that has passed [`is_asked_for`], and runs its call in a task of its own.
pub(super) fn accept(
    router: Arc<Router>,
    mut request: Request<Body>,
    closing: CancellationToken,
) -> Response<Body> {
    let key = derive_accept_key(request.headers()[SEC_WEBSOCKET_KEY].as_bytes());
    let mut response = Response::builder().status(StatusCode::SWITCHING_PROTOCOLS);
    response =
        response.header(CONNECTION, "Upgrade").header(UPGRADE, "websocket").header(SEC_WEBSOCKET_ACCEPT, key);
    let protocols = request.headers().get(SEC_WEBSOCKET_PROTOCOL).and_then(|list| list.to_str().ok());
    let token = protocols.and_then(|list| list.strip_prefix(BEARER)?.strip_prefix(','));
    if let Some(token) = token.and_then(|token| HeaderValue::from_str(token.trim()).ok()) {
        request.headers_mut().insert(AUTHORIZATION, token);
        response = response.header(SEC_WEBSOCKET_PROTOCOL, BEARER);
    }
    let upgrade = hyper::upgrade::on(&mut request);
    tokio::spawn(async move {
        let Ok(upgraded) = upgrade.await else { return };
        let limits = WebSocketConfig::default()
            .read_buffer_size(4 << 10)
            .write_buffer_size(0)
            .max_write_buffer_size(4 * FRAME_BYTES)
            .max_frame_size(Some(FRAME_BYTES))
            .max_message_size(Some(FRAME_BYTES));
        let socket = Socket::from_raw_socket(TokioIo::new(upgraded), Role::Server, Some(limits)).await;
        call(&router, request, socket, closing).await;
    });
    response.body(Body::empty()).expect("its parts are valid")
}

async fn call(router: &Router, mut request: Request<Body>, socket: Socket, closing: CancellationToken) {
    let (mut writer, reader) = socket.split();
    let (requests, mut queue) = mpsc::channel(1);
    let most_requests = if ROUTES[request.uri().path()].is_stream { usize::MAX } else { 1 };
    let body = stream::poll_fn(move |cx| queue.poll_recv(cx)).take(most_requests).map(Ok::<_, Infallible>);
    *request.body_mut() = Body::new(axum::body::Body::from_stream(body));
    *request.method_mut() = Method::POST;
    tokio::select! {
        biased;
        _ = async { send_lines(Box::pin(router.respond(request)).await.into_body(), &mut writer).await } => {}
        () = receive(reader, requests) => {}
        () = async { closing.cancelled().await; sleep(CLOSE_TIMEOUT).await } => {}
    }
    _ = timeout(CLOSE_TIMEOUT, writer.close()).await;
}

/// Runs until the client closes the socket or breaks its rules. Reading also answers its pings.
async fn receive(mut reader: SplitStream<Socket>, requests: mpsc::Sender<Bytes>) {
    while let Some(Ok(message)) = reader.next().await {
        if message.is_text() || message.is_binary() {
            _ = requests.send(message.into_data()).await;
        }
    }
}

/// The gateway never puts two lines into one piece of a body. `None` if either side fails.
async fn send_lines(mut body: Body, writer: &mut SplitSink<Socket, Message>) -> Option<()> {
    let mut kind = Data::Text;
    let mut send = async |bytes: Bytes, is_last: bool| {
        let own = std::mem::replace(&mut kind, if is_last { Data::Text } else { Data::Continue });
        // The body's end adds no message after one that is complete.
        if own == Data::Continue || !bytes.is_empty() {
            writer.send(Message::Frame(Frame::message(bytes, OpCode::Data(own), is_last))).await.ok()?;
        }
        Some(())
    };
    while let Some(frame) = body.frame().await {
        let mut piece = frame.ok()?.into_data().unwrap_or_default();
        let ends_line = piece.ends_with(b"\n");
        piece.truncate(piece.len() - usize::from(ends_line));
        while !piece.is_empty() {
            let part = piece.split_to(piece.len().min(FRAME_BYTES));
            send(part, ends_line && piece.is_empty()).await?;
        }
    }
    send(Bytes::new(), true).await
}
