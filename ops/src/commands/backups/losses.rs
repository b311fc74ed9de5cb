//! Puts what a salvage has lost into words, and decides which losses keep the backup from being written.
//!
//! A user's key that is missing harms only that key. But a group that starts without one of the store's own
//! records goes wrong quietly: it lets everyone in, gives a database's id or a sequence's numbers out twice, or
//! forgets a prepared transaction. So such a loss fails closed.

use std::collections::BTreeMap;

use matchpoint_engine::{DatabaseId, Fault, KeyRange, Loss, REGRANTED_LEASE_S, Record, Salvage, Salvaged};
use prost::Message;
use serde_json::{Map, Value, json};

use crate::text::{escape, insert_bytes};

/// The tables that a group must not start without.
const VITAL: [(DatabaseId, &str); 5] = [
    (DatabaseId::ACCESS, "the access policy"),
    (DatabaseId::CATALOG, "the catalog of databases"),
    (DatabaseId::PREPARED, "the prepared transactions"),
    (DatabaseId::PREPARED_WRITES, "the prepared transactions' writes"),
    (DatabaseId::SEQUENCES, "the sequences"),
];

/// What a listing needs of a value in the catalog.
#[derive(Message)]
struct CatalogEntry {
    #[prost(uint32, tag = "1")]
    number: u32,
}

/// What it needs of the access policy. Authentication is on while there is a key that signs tokens.
#[derive(Message)]
struct Policy {
    #[prost(bytes = "vec", optional, tag = "1")]
    key: Option<Vec<u8>>,
}

/// One line of the listing.
pub struct Item {
    pub line: String,
    pub json: Value,
    /// The vital table that the loss touches, or may.
    vital: Option<DatabaseId>,
    is_left_out: bool,
}

#[derive(Default)]
pub struct Tally {
    pub count: u64,
    /// Why the backup must not be written, unless loss is accepted.
    pub obstacle: Option<String>,
    pub is_policy_in_doubt: bool,
    /// Whether accepting loss would add to the backup.
    pub has_more_to_take: bool,
}

impl Tally {
    pub fn add(&mut self, item: Item) {
        self.count += 1;
        self.has_more_to_take |= item.is_left_out;
        self.is_policy_in_doubt |= item.vital == Some(DatabaseId::ACCESS);
        if let Some(table) = item.vital.and_then(vital_name) {
            self.obstacle.get_or_insert(format!("a record of {table} is lost, or may be"));
        }
    }
}

fn vital_name(database: DatabaseId) -> Option<&'static str> {
    VITAL.iter().find(|(table, _)| *table == database).map(|(_, name)| *name)
}

/// The database and the key that a record changes, if it names one.
fn subject<'a>(record: &Record<'a>) -> Option<(DatabaseId, &'a [u8])> {
    match *record {
        Record::Put { database, key, .. }
        | Record::Delete { database, key, .. }
        | Record::DeleteRange { database, start: key, .. } => Some((database, key)),
        _ => None,
    }
}

/// What the backup says of its databases and of authentication.
pub struct Context {
    names: BTreeMap<DatabaseId, String>,
    pub has_authentication: bool,
    /// Whether an entry of which nothing is known may be the one that turned authentication on.
    may_hide_authentication: bool,
    accepts_loss: bool,
}

impl Context {
    pub fn read(salvage: &Salvage, salvaged: &Salvaged, accepts_loss: bool) -> Result<Self, Fault> {
        let view = salvaged.view();
        let mut names = BTreeMap::from([(DatabaseId::DEFAULT, "default".into())]);
        // The key of one zero byte holds the catalog's counts.
        let mut catalog = view.scan(DatabaseId::CATALOG, &[1], None, u64::MAX)?;
        while let Some((name, version)) = catalog.next_key()? {
            let entry = CatalogEntry::decode(view.value(&version)?).ok();
            names.extend(entry.map(|entry| (DatabaseId(entry.number), escape(name))));
        }
        let policy = view.get(DatabaseId::ACCESS, b"policy", u64::MAX)?;
        let policy = policy.map(|version| view.value(&version)).transpose()?;
        let has_authentication = policy.and_then(|bytes| Policy::decode(bytes).ok()?.key).is_some();
        let may_hide_authentication = !has_authentication && salvage.has_access_records();
        Ok(Self { names, has_authentication, may_hide_authentication, accepts_loss })
    }

    fn database(&self, database: DatabaseId) -> String {
        match (vital_name(database), self.names.get(&database)) {
            (Some(table), _) => table.into(),
            (_, Some(name)) => format!("database {name}"),
            _ if database == DatabaseId::OUTCOMES => "the results of retried requests".into(),
            _ if database == DatabaseId::HISTORY => "the record of automatic compactions".into(),
            _ if database < DatabaseId::CATALOG => "the leases and expiry times".into(),
            _ => format!("database number {}", database.0),
        }
    }

    /// Also puts them into `fields`, under names that start with `prefix`.
    fn key(&self, database: DatabaseId, key: &[u8], prefix: &str, fields: &mut Map<String, Value>) -> String {
        let name = self.names.get(&database).cloned().unwrap_or_else(|| self.database(database));
        fields.insert(format!("{prefix}database"), name.into());
        insert_bytes(fields, &format!("{prefix}key"), key);
        let noun = if database < DatabaseId::DEFAULT { "internal record" } else { "key" };
        format!("{noun} \"{}\" of {}", escape(key).replace('"', "\\\""), self.database(database))
    }

    fn range(&self, KeyRange { start, end }: &KeyRange, fields: &mut Map<String, Value>) -> String {
        let from = match start.0 {
            DatabaseId(0) => "the first".into(),
            database => self.key(database, &start.1, "", fields),
        };
        let to =
            if *end == KeyRange::END { "the last".into() } else { self.key(end.0, &end.1, "end_", fields) };
        format!("whatever records there were from {from} up to {to}")
    }

    /// `None` for a record that changes nothing that a backup has.
    fn change(&self, record: &Record, fields: &mut Map<String, Value>) -> Option<String> {
        let key =
            subject(record).map(|(database, key)| self.key(database, key, "", fields)).unwrap_or_default();
        let (change, text) = match *record {
            Record::Put { .. } => ("put", format!("put of {key}")),
            Record::Delete { .. } => ("delete", format!("deletion of {key}")),
            Record::DeleteRange { end, .. } => {
                end.inspect(|end| insert_bytes(fields, "end_key", end));
                let end = end.map_or("the last".into(), |end| format!("\"{}\"", escape(end)));
                ("delete_range", format!("deletion from {key} up to {end}"))
            }
            Record::Lease(lease) => ("lease", format!("grant or renewal of lease {:x}", lease.id)),
            Record::Revoke { lease, .. } => ("revoke", format!("end of lease {lease:x}")),
            Record::Expire { .. } => ("expire", "expiry of records".into()),
            Record::Retire { database, .. } => ("drop", format!("emptying of {}", self.database(database))),
            Record::Horizon { .. } | Record::Receipt { .. } | Record::Revision { .. } => return None,
        };
        fields.insert("change".into(), change.into());
        fields.extend(record.revision().map(|revision| ("revision".into(), revision.into())));
        Some(text)
    }

    /// `None` for a loss that makes no difference to the backup.
    pub fn describe(&self, loss: &Loss) -> Option<Item> {
        let mut fields = Map::new();
        let table_of = |record| subject(record).map(|(database, _)| database);
        let unknown = self.may_hide_authentication.then_some(DatabaseId::ACCESS);
        let (mut json, line, table) = match loss {
            &Loss::Value { database, key, revision } => {
                let key = self.key(database, key, "", &mut fields);
                let line =
                    format!("lost: {key}, whose value of revision {revision} is damaged in every copy");
                (json!({ "kind": "value", "revision": revision }), line, Some(database))
            }
            &Loss::Doubtful { database, key, revision } => {
                let key = self.key(database, key, "", &mut fields);
                let fate = if self.accepts_loss { "kept in doubt" } else { "left out" };
                let line =
                    format!("{fate}: {key} at revision {revision}, which may have been deleted or replaced");
                let json = json!({ "kind": "doubtful", "revision": revision, "kept": self.accepts_loss });
                (json, line, Some(database))
            }
            Loss::Keys(range) => {
                let line = format!("lost: {}", self.range(range, &mut fields));
                let table = VITAL.iter().map(|(table, _)| *table).find(|&table| range.reaches(table));
                (json!({ "kind": "range" }), line, table)
            }
            Loss::Lease(id) => {
                let line = format!(
                    "lost: the time of lease {id:x}, which is granted again for {REGRANTED_LEASE_S} s"
                );
                (json!({ "kind": "lease", "lease": format!("{id:x}") }), line, None)
            }
            Loss::RetiredList => {
                let line =
                    "lost: the list of dropped databases, whose keys may take up room but cannot be read";
                (json!({ "kind": "dropped_list" }), line.into(), None)
            }
            Loss::Entries { first, last } => {
                let line =
                    format!("lost: the entries from VLSN {first} to {last}, which may have changed anything");
                (json!({ "kind": "entries", "first_vlsn": first.0, "last_vlsn": last.0 }), line, unknown)
            }
            Loss::Tail { first } => {
                let line =
                    format!("lost: any entries from VLSN {first} on, since the end of the log is unreadable");
                (json!({ "kind": "tail", "first_vlsn": first.0 }), line, unknown)
            }
            Loss::Record { vlsn, apparent } => {
                let change = self.change(apparent, &mut fields).unwrap_or_else(|| "change of no key".into());
                let line =
                    format!("lost: a record of the entry at VLSN {vlsn}, which seems to be the {change}");
                (
                    json!({ "kind": "record", "vlsn": vlsn.0 }),
                    line,
                    table_of(apparent).filter(|&table| vital_name(table).is_some()).or(unknown),
                )
            }
            Loss::LeftOut { vlsn, record } if table_of(record) != Some(DatabaseId::OUTCOMES) => {
                let change = self.change(record, &mut fields)?;
                let line = format!(
                    "left out: the {change} at VLSN {vlsn}, since the backup ends before a lost entry"
                );
                // The store was whole before the entry, but an older policy may let in whom the newer keeps out.
                let table = table_of(record).filter(|&table| table == DatabaseId::ACCESS);
                (json!({ "kind": "left_out", "vlsn": vlsn.0 }), line, table)
            }
            Loss::LeftOut { .. } => return None,
            Loss::OtherHistory { path, first, last } => {
                let line = format!(
                    "other history: {path} diverges, and its entries from VLSN {first} to {last} are left out"
                );
                (
                    json!({ "kind": "other_history", "path": path, "first_vlsn": first.0, "last_vlsn": last.0 }),
                    line,
                    None,
                )
            }
        };
        json.as_object_mut().expect("each is an object").extend(fields);
        let is_left_out = matches!(loss, Loss::LeftOut { .. } | Loss::Doubtful { .. }) && !self.accepts_loss;
        Some(Item { line, json, vital: table.filter(|&table| vital_name(table).is_some()), is_left_out })
    }
}
