//! The store's own tables, in which a name leads to a message of `proto/tables.proto`.

use bytes::Bytes;
use matchpoint_engine::{DatabaseId, Fault, Span};
use prost::Message;

use super::{Abort, Evaluation};

/// Decodes the value of a record in one of these tables.
pub(crate) fn decode<T: Message + Default>(value: Bytes) -> Result<T, Fault> {
    let unreadable = |cause| format!("a record of the store's own tables is unreadable: {cause}");
    T::decode(value).map_err(|cause| Fault::Integrity(unreadable(cause)))
}

impl Evaluation<'_> {
    pub fn table_value<T: Message + Default>(
        &self,
        table: DatabaseId,
        name: &str,
    ) -> Result<Option<T>, Abort> {
        self.find_value(table, &Span::of_key(name.as_bytes()), |_| true, |value| Ok(Some(decode(value)?)))
    }

    pub fn set_table_value(
        &mut self,
        table: DatabaseId,
        name: &str,
        value: &impl Message,
    ) -> Result<(), Abort> {
        self.put_record(table, &name.to_owned().into(), value.encode_to_vec().into(), 0)
    }

    /// Returns whether there was one.
    pub fn remove_table_value(&mut self, table: DatabaseId, name: &str) -> Result<bool, Abort> {
        Ok(self.delete_records(table, &Span::of_key(name.as_bytes()))? > 0)
    }
}
