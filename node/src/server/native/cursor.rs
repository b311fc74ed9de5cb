//! `Store.Scan`: the pages of a range, all at one revision.

use matchpoint_client::v1::{Page, Position, ScanRequest, ScanResponse, scan_response};
use tokio::sync::mpsc;

use super::outgoing::Outgoing;
use crate::chunked::LargeValue;
use crate::error::Error;
use crate::server::shared::CallContext;
use crate::txn::Scan;

async fn read_page(call: &CallContext, request: ScanRequest) -> Result<(Page, Option<LargeValue>), Error> {
    let consistency = request.consistency;
    let scan = Scan::from(request);
    scan.check()?;
    let revision = scan.resumed_revision();
    match revision {
        Some(revision) => call.reads.reach(revision).await,
        None => call.reads.satisfy(consistency.into()).await?,
    }
    call.read_for_client(revision, 1, move |_, reader| reader.page(&scan).map(Into::into)).await
}

/// Where the page after `page` starts.
fn position_after(page: &Page) -> Position {
    let mut position = Position { revision: page.revision, ..Default::default() };
    if let Some(last) = page.records.last() {
        position.move_to(last, page.duplicates);
    }
    position
}

/// Sends pages until the last one or a failure, or until the client leaves.
///
/// A page is read only once the client has room for it, and from a new view. So a cursor that waits for its
/// client keeps no log file from being deleted, but for that of a large value.
pub(super) async fn send_pages(
    call: CallContext,
    mut request: ScanRequest,
    pages: mpsc::Sender<Outgoing<ScanResponse>>,
) {
    while let Ok(slot) = pages.reserve().await {
        let page = call.metrics.reads.time(read_page(&call, request.clone())).await;
        request.resume =
            page.as_ref().ok().map(|(page, _)| page).filter(|page| page.more).map(position_after);
        let (kind, large_value) = match page {
            Ok((page, large_value)) => (scan_response::Kind::Page(page), large_value),
            Err(error) => (scan_response::Kind::Failure(error.into()), None),
        };
        slot.send(Outgoing::new(&call, ScanResponse { kind: Some(kind) }, large_value));
        if request.resume.is_none() {
            break;
        }
    }
}
