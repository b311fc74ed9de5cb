//! Hands the chunks of a response from the task that produces them to the connection.

use bytes::Bytes;
use tokio::sync::mpsc;
use tonic::Status;

pub(crate) enum BodyPart {
    Data(Bytes),
    /// If the sender is dropped without this, the response is incomplete and its HTTP/2 stream is reset.
    End(Status),
}

/// The body of a response, from its first message's length to its final status.
pub(crate) type Streamed = mpsc::Receiver<BodyPart>;

/// One piece waits in the channel, so that the disk and the network work at once.
pub(crate) fn channel() -> (mpsc::Sender<BodyPart>, Streamed) {
    mpsc::channel(1)
}
