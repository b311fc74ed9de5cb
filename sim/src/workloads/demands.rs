//! Clients that repeat one kind of request to one node, so that a check can wait for its answers.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::time::sleep;

use super::{Client, Clients};
use crate::checks::Call;

/// A call to a node that is stuck should be given up soon, but one to a slow node must get its time. So the
/// limit doubles after each call that runs into it.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Write,
    /// A linearizable read.
    Read,
    StaleRead,
    DeleteEverything,
}

/// The client stops once this is dropped.
pub struct Demand(Rc<Cell<u32>>);

impl Demand {
    pub fn answers(&self) -> u32 {
        self.0.get()
    }
}

/// A demand that has no client yet.
pub(super) struct Order {
    node: usize,
    request: Request,
    answers: Weak<Cell<u32>>,
}

impl Clients {
    /// Has a new client send `request` to `node` again and again.
    pub fn demand(&self, node: usize, request: Request) -> Demand {
        let answers = Rc::default();
        self.state.borrow_mut().demands.push(Order { node, request, answers: Rc::downgrade(&answers) });
        self.orders.notify_one();
        Demand(answers)
    }
}

impl Client {
    pub(super) async fn demand(mut self, Order { node, request, answers }: Order) {
        let mut limit = FIRST_TIMEOUT;
        while answers.strong_count() > 0 {
            let call = match request {
                Request::Write => Call::Put { key: 0, value: self.fresh_value(0) },
                Request::Read => Call::Get { keys: 0..1, revision: 0, serializable: false },
                Request::StaleRead => Call::Get { keys: 0..1, revision: 0, serializable: true },
                Request::DeleteEverything => Call::Delete { keys: 0..self.shared.workload.keys },
            };
            let sent = tokio::time::Instant::now();
            if self.call(node, call, limit).await {
                answers.upgrade().inspect(|answers| answers.update(|count| count + 1));
            } else {
                if sent.elapsed() >= limit {
                    limit *= 2;
                }
                if matches!(request, Request::Write) {
                    self.make_room(node).await;
                }
            }
            sleep(PAUSE).await;
        }
    }
}
