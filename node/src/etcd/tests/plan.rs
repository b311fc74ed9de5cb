use matchpoint_client::etcd::ResponseHeader;
use prost::Message;

use super::*;
use crate::chunked::{Chunk, SortMemory, Source, Tail};

/// The message that a plan produces.
fn stream(store: &Store, request: &Request, chunk_bytes: usize, room_bytes: usize) -> Result<Vec<u8>, Error> {
    check(request)?;
    let view = store.engine.view();
    let revision = if matches!(request, Request::RequestTxn(_)) { 0 } else { view.applied().revision as i64 };
    let header = Some(ResponseHeader { revision, ..Default::default() });
    let mut plan = match Plan::new(
        view.clone(),
        request,
        header,
        SortMemory { bytes: room_bytes, max_bytes: room_bytes },
        Framing::Whole,
    ) {
        Ok(plan) => plan,
        Err(Unplanned::Aborted(Abort::Refused(error))) => return Err(error),
        Err(other) => panic!("{other:?}"),
    };
    let (mut body, mut more) = (Vec::new(), true);
    while more {
        let mut chunk = Chunk::new(view.clone(), chunk_bytes);
        more = plan.fill(&mut chunk).unwrap();
        body.extend(chunk.bytes);
        while let Some(Tail::Large(value)) = &mut chunk.tail
            && let Some(piece) = value.next_piece().unwrap()
        {
            body.extend(piece);
        }
    }
    let message = body.split_off(5);
    assert_eq!(body, [&[0][..], &(message.len() as u32).to_be_bytes()].concat());
    Ok(message)
}

#[test]
fn a_plan_produces_the_bytes_of_the_whole_response_whatever_its_chunks_and_its_room() {
    let mut compared = 0;
    for seed in 0..40 {
        let (mut requests, mut store) = (Requests::new(seed), Store::new());
        for step in 0..400 {
            let mut request = requests.generate();
            if let Request::RequestPut(put) = &mut request {
                put.value = put.value.repeat(requests.rng.random_range(1..200)).into();
            }
            let whole = store.run(&request);
            store.apply(store.appended - store.engine.view().applied().batch);
            requests.revision = store.overlay.revision as i64;
            if need(&request) == ExecutionPath::Write {
                continue;
            }
            let whole = whole.map(|response| match response {
                Response::ResponseRange(range) => range.encode_to_vec(),
                Response::ResponseTxn(txn) => txn.encode_to_vec(),
                _ => unreachable!(),
            });
            for (chunk_bytes, room_bytes) in [(1, 0), (100, 1000), (1 << 16, 1 << 16)] {
                let streamed = stream(&store, &request, chunk_bytes, room_bytes);
                assert_eq!(streamed, whole, "seed {seed}, step {step}: {request:?}");
            }
            compared += 1;
        }
    }
    assert!(compared > 1000);
}
