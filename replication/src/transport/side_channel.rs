//! Exchanges between two members that leave nothing in the log, such as a transaction's requests for locks.
//!
//! A side channel carries opaque messages in both directions, and may stay open for long. Each end sees its
//! incoming stream end when the other end is dropped or the connection breaks. That is how the master
//! learns that it can release what it holds for the other end.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt, future};
use tokio::sync::mpsc;
use tonic::Status;

use crate::proto::SideChannelMessage;
use crate::transport::address_book::Route;

/// One end of a side channel. A wait on it may last for ever, so the caller sets the time limit.
pub struct SideChannel {
    pub outgoing: mpsc::Sender<Bytes>,
    pub incoming: BoxStream<'static, Bytes>,
}

/// Holds one message, since each end waits for an answer before it sends more.
fn queue() -> (mpsc::Sender<Bytes>, impl Stream<Item = Bytes> + Send) {
    let (sender, mut receiver) = mpsc::channel(1);
    (sender, stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}

/// The bodies of the messages before the first error.
fn bodies(
    messages: impl Stream<Item = Result<SideChannelMessage, Status>> + Send + 'static,
) -> BoxStream<'static, Bytes> {
    messages.scan((), |(), message| future::ready(message.ok().map(|message| message.body))).boxed()
}

fn message(body: Bytes) -> SideChannelMessage {
    SideChannelMessage { envelope: None, body }
}

impl SideChannel {
    /// Both ends of a channel from a node to itself.
    pub(crate) fn pair() -> (Self, Self) {
        let (to_far_end, from_near_end) = queue();
        let (to_near_end, from_far_end) = queue();
        let near = Self { outgoing: to_far_end, incoming: from_far_end.boxed() };
        let far = Self { outgoing: to_near_end, incoming: from_near_end.boxed() };
        (near, far)
    }

    /// Opens a channel to another member. With no route it ends at once.
    pub(crate) fn connect(route: Option<Route>) -> Self {
        let (outgoing, queued) = queue();
        let Some(route) = route else { return Self { outgoing, incoming: stream::empty().boxed() } };
        let opening = SideChannelMessage { envelope: Some(route.envelope), body: Bytes::new() };
        let messages = stream::iter([opening]).chain(queued.map(message));
        let call = async move {
            route.connections().forward.consult(messages).await.map(tonic::Response::into_inner)
        };
        Self { outgoing, incoming: bodies(stream::once(call).try_flatten()) }
    }

    /// This node's end of a channel that another member has opened, and the messages to send back to that.
    pub(crate) fn accept(
        received: tonic::Streaming<SideChannelMessage>,
    ) -> (Self, BoxStream<'static, Result<SideChannelMessage, Status>>) {
        let (outgoing, queued) = queue();
        (Self { outgoing, incoming: bodies(received) }, queued.map(message).map(Ok).boxed())
    }
}
