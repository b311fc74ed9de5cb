//! `Store.Scan`: the pages of a range, all at one revision.

use matchpoint_client::v1::{Page, Position, ScanRequest, ScanResponse, scan_response};
use tokio::sync::mpsc;

use crate::error::Error;
use crate::server::shared::CallContext;
use crate::txn::Scan;

async fn read_page(call: &CallContext, request: ScanRequest) -> Result<Page, Error> {
    let consistency = request.consistency;
    let scan = Scan::from(request);
    scan.check()?;
    let revision = scan.resumed_revision();
    match revision {
        Some(revision) => call.reads.reach(revision).await,
        None => call.reads.satisfy(consistency.into()).await?,
    }
    call.read_native(revision, 1, move |_, reader| reader.page(&scan)).await.map(Into::into)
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
/// client keeps no log file from being deleted.
pub(super) async fn send_pages(
    call: CallContext,
    mut request: ScanRequest,
    pages: mpsc::Sender<ScanResponse>,
) {
    while let Ok(slot) = pages.reserve().await {
        let page = call.metrics.reads.time(read_page(&call, request.clone())).await;
        request.resume = page.as_ref().ok().filter(|page| page.more).map(position_after);
        let kind = match page {
            Ok(page) => scan_response::Kind::Page(page),
            Err(error) => scan_response::Kind::Failure(error.into()),
        };
        slot.send(ScanResponse { kind: Some(kind) });
        if request.resume.is_none() {
            break;
        }
    }
}
