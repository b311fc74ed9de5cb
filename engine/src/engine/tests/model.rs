//! What the engine should hold, kept the obvious way: a whole map for each revision.

use std::collections::BTreeMap;
use std::sync::Arc;

use matchpoint_vlsn::EntryId;
use rand::{Rng, RngExt};

use crate::common::span::Span;
use crate::engine::Engine;
use crate::entries::entry::{Entry, EntryKind};
use crate::format::batch::{BatchBuilder, Meta, Record};
use crate::format::database_id::DatabaseId;
use crate::read::view::View;
use crate::tree::Position;

const DATABASES: [DatabaseId; 2] = [DatabaseId::OUTCOMES, DatabaseId::DEFAULT];

type Map = BTreeMap<(DatabaseId, Vec<u8>), (Meta, Arc<[u8]>)>;

/// A log, with the state after each entry.
#[derive(Clone, Default)]
pub struct Model {
    pub steps: Vec<Arc<Step>>,
    /// Whether keys are only put and deleted one by one, with no lease or expiry. The applier has shorter ways
    /// for such entries.
    pub is_plain: bool,
}

pub struct Step {
    pub entry: Entry,
    pub batch: u64,
    /// The horizon and its time.
    pub horizon: (u64, u64),
    /// The map at revisions 1, 2 and so on.
    pub revisions: Vec<Arc<Map>>,
}

fn random_key(rng: &mut impl Rng) -> Vec<u8> {
    match rng.random_range(0..40) {
        0..8 => b"hot".to_vec(),
        8 => vec![b'l'; rng.random_range(1..2000)],
        _ => {
            (0..rng.random_range(1..4)).map(|_| [0, b'a', b'h', b'm', 0xff][rng.random_range(0..5)]).collect()
        }
    }
}

fn within(key: &[u8], start: &[u8], end: Option<&[u8]>) -> bool {
    start <= key && end.is_none_or(|end| key < end)
}

/// Looks at every slot of `keys`.
fn first_newer(view: &View, database: DatabaseId, keys: &Span, revision: u64) -> Option<Vec<u8>> {
    let mut cursor = view.tree().unwrap().seek(Position::new(database, &keys.start, u64::MAX)).unwrap();
    let mut previous = None;
    loop {
        let (at, version) =
            cursor.current().filter(|(at, _)| at.database == database && keys.contains(at.key))?;
        let is_newest = previous.replace(at.key.to_vec()).is_none_or(|previous| previous != at.key);
        let deleted_at =
            version.and_then(|version| view.tombstones.deleted_at(database, at.key, &version.meta));
        if at.revision.0 > revision || (is_newest && deleted_at > Some(revision)) {
            return Some(at.key.to_vec());
        }
        cursor.advance().unwrap();
    }
}

impl Model {
    /// Adds a random entry, and returns it.
    pub fn grow(&mut self, term: u64, rng: &mut impl Rng) -> Entry {
        let id = EntryId::new(term, self.steps.len() as u64);
        let (mut batch, mut revisions) =
            self.steps.last().map_or((0, vec![Arc::default()]), |step| (step.batch, step.revisions.clone()));
        let mut horizon = self.steps.last().map_or((0, 0), |step| step.horizon);
        let entry = if rng.random_ratio(1, 10) {
            Entry::new(id, EntryKind::Blank, Default::default())
        } else {
            batch += 1;
            let mut builder = BatchBuilder::new(batch, id.vlsn.0 * 300);
            for _ in 0..rng.random_range(1..4) {
                let mut map: Map = (**revisions.last().unwrap()).clone();
                for _ in 0..rng.random_range(1..5) {
                    let at = (revisions.len() as u64 + 1, id.vlsn.0 * 300);
                    change(&mut map, at, self.is_plain, &mut builder, rng);
                }
                revisions.push(map.into());
            }
            if rng.random_ratio(1, 4) {
                let (revision, time_ms) = (
                    rng.random_range(horizon.0 + 1..=revisions.len() as u64),
                    rng.random_range(horizon.1..=id.vlsn.0 * 300),
                );
                builder.push(Record::Horizon { revision, time_ms });
                horizon = (revision, time_ms);
            }
            Entry::new(id, EntryKind::Batch, builder.finish())
        };
        self.steps.push(Step { entry: entry.clone(), batch, horizon, revisions }.into());
        entry
    }

    /// Whether the log holds just these entries, but for those that it has purged.
    pub fn is_log_of(&self, engine: &Engine) -> bool {
        let state = engine.log_state();
        let unplaced = super::entries(engine).into_iter().map(|entry| Entry { lsn: None, ..entry });
        let kept =
            self.steps.iter().map(|step| step.entry.clone()).filter(|entry| Some(entry.id) > state.purged);
        unplaced.eq(kept) && state.last == self.steps.last().map(|step| step.entry.id)
    }

    /// Checks the whole of the view's last revision, and random ranges and keys of earlier ones.
    pub fn check(&self, view: &View, rng: &mut impl Rng) {
        let Some(applied) = view.applied().entry else { return };
        let step = &self.steps[applied.vlsn.0 as usize];
        let last = step.revisions.len() as u64;
        assert_eq!(
            (applied, view.applied().revision, view.applied().batch),
            (step.entry.id, last, step.batch)
        );
        for (database, whole) in
            DATABASES.into_iter().flat_map(|database| [(database, true), (database, false)])
        {
            let revision = if whole { last } else { rng.random_range(step.horizon.0.max(1)..=last) };
            let (start, end) = if whole { (vec![], None) } else { (random_key(rng), Some(random_key(rng))) };
            let mut map = (*step.revisions[revision as usize - 1]).clone();
            map.retain(|(db, _), (meta, _)| {
                *db != DATABASES[0] || !(1..=step.horizon.1).contains(&meta.expires_at_ms)
            });
            let mut scan = view.scan(database, &start, end.as_deref(), revision).unwrap();
            for ((_, key), (meta, value)) in
                map.iter().filter(|((db, key), _)| *db == database && within(key, &start, end.as_deref()))
            {
                let (found, version) = scan.next_key().unwrap().expect("the scan ended early");
                assert_eq!((found, version.meta), (&key[..], *meta));
                assert_eq!(view.value(&version).unwrap()[..], value[..]);
            }
            assert_eq!(scan.next_key().unwrap(), None);
            let keys = Span { start: start.clone().into(), end: end.clone().map(Into::into) };
            let is_selected = |(db, key): &&(DatabaseId, Vec<u8>)| *db == database && keys.contains(key);
            let count = view.count(database, &start, end.as_deref(), revision, &mut 0).unwrap();
            assert_eq!(count as usize, map.keys().filter(is_selected).count());
            let found = view.last(database, &keys, revision).unwrap();
            assert_eq!(
                found.map(|(key, _)| key.to_vec()),
                map.keys().rfind(is_selected).map(|(_, key)| key.clone())
            );
            // A key may also be written and deleted again in between, which no map shows.
            let change = view.first_change(database, &keys, revision, &mut 0).unwrap();
            let (then, now) = (&step.revisions[revision as usize - 1], &step.revisions[last as usize - 1]);
            let differs =
                then.keys().chain(now.keys()).filter(is_selected).any(|key| then.get(key) != now.get(key));
            assert!(change.is_some() || !differs || database == DATABASES[0]);
            assert_eq!(change.as_deref().map(Vec::from), first_newer(view, database, &keys, revision));
            assert!(change.is_none_or(|key| keys.contains(&key) && revision < last));
            let found = view.get(database, &start, revision).unwrap().map(|version| version.meta);
            assert_eq!(found, map.get(&(database, start)).map(|(meta, _)| *meta));
        }
    }
}

fn change(
    map: &mut Map,
    (revision, time_ms): (u64, u64),
    is_plain: bool,
    builder: &mut BatchBuilder,
    rng: &mut impl Rng,
) {
    let (database, key) = (DATABASES[rng.random_range(0..2)], random_key(rng));
    match rng.random_range(if is_plain { 2..30 } else { 0..30 }) {
        0 => {
            let end = rng.random_bool(0.8).then(|| random_key(rng));
            builder.push(Record::DeleteRange { database, start: &key, end: end.as_deref(), revision });
            map.retain(|(db, other), _| *db != database || !within(other, &key, end.as_deref()));
        }
        1 => {
            builder.push(Record::Expire { time_ms, revision });
            map.retain(|(db, _), (meta, _)| {
                *db == DATABASES[0] || !(1..=time_ms).contains(&meta.expires_at_ms)
            });
        }
        2..6 => {
            builder.push(Record::Delete { database, key: &key, revision });
            map.remove(&(database, key));
        }
        _ => {
            let length = if rng.random_ratio(1, 60) { 6000 } else { rng.random_range(0..40) };
            let value: Arc<[u8]> = (0..length).map(|_| rng.random()).collect();
            let expires_at_ms =
                [0, rng.random(), time_ms + rng.random_range(1..3000)][rng.random_range(0..3)];
            let writes = map.get(&(database, key.clone())).map_or(1, |(old, _)| old.writes + 1);
            let lease = if expires_at_ms == 0 { rng.random() } else { 0 };
            let meta = Meta { revision, create_revision: rng.random(), writes, lease, expires_at_ms };
            let meta = if is_plain { Meta { lease: 0, expires_at_ms: 0, ..meta } } else { meta };
            builder.push(Record::Put { database, key: &key, value: &value, meta });
            map.insert((database, key), (meta, value));
        }
    }
}
