//! One HTTP/2 stream: it runs the handler until the call's deadline, and sends the response as the client takes it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;

use axum::http::{Request, Response};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http_body::{Body as _, Frame};
use tokio::time::sleep;
use tonic::body::Body;
use tonic::{Status, TimeoutExpired};

use super::inbox::Inbox;
use crate::memory::Reservation;
use crate::server::router::Router;
use crate::server::shared::http::parse_timeout;

/// Runs until the response has been handed to the connection, or the client has reset the stream.
pub(super) async fn serve(
    router: Arc<Router>,
    request: Request<RecvStream>,
    reply: SendResponse<Bytes>,
    unread_memory: Reservation,
) {
    let (head, stream) = request.into_parts();
    let (inbox, body) = Inbox::new(stream, unread_memory);
    let mut answer = pin!(answer(&router, Request::from_parts(head, body), reply));
    let finished = poll_fn(|cx| {
        inbox.fill(cx);
        answer.as_mut().poll(cx)
    });
    finished.await;
}

/// `None` if the stream has been reset.
async fn answer(router: &Router, request: Request<Body>, mut reply: SendResponse<Bytes>) -> Option<()> {
    let limit = request.headers().get("grpc-timeout").and_then(parse_timeout);
    let deadline = async {
        match limit {
            Some(limit) => sleep(limit).await,
            None => std::future::pending().await,
        }
    };
    let response = tokio::select! {
        biased;
        response = router.respond(request) => response,
        _ = poll_fn(|cx| reply.poll_reset(cx)) => return None,
        () = deadline => Status::cancelled(TimeoutExpired(()).to_string()).into_http(),
    };
    let (head, body) = response.into_parts();
    let is_empty = body.is_end_stream();
    let stream = reply.send_response(Response::from_parts(head, ()), is_empty).ok()?;
    if is_empty { Some(()) } else { send_body(body, stream).await }
}

async fn send_body(mut body: Body, mut stream: SendStream<Bytes>) -> Option<()> {
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Some),
        });
        match next.await?.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) => {
                let is_last = body.is_end_stream();
                send_data(&mut stream, data, is_last).await?;
                if is_last {
                    return Some(());
                }
            }
            Some(Ok(Err(trailers))) => return stream.send_trailers(trailers.into_trailers().ok()?).ok(),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            None => return stream.send_data(Bytes::new(), true).ok(),
        }
    }
}

/// Waits until the client has room for more, and most of what came before has been sent.
async fn send_data(stream: &mut SendStream<Bytes>, data: Bytes, is_last: bool) -> Option<()> {
    if !data.is_empty() {
        // A stream that reserved all its bytes while it waited would take them from the connection's other streams.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
        }
    }
    stream.send_data(data, is_last).ok()
}
