//! The descriptors of every service and message that the client port serves.
//!
//! They are the client crate's, with what `proto/etcd_additions.proto` adds to etcd's.

use std::sync::LazyLock;

use prost::Message;
use prost_reflect::DescriptorPool;
use prost_reflect::prost_types::{FileDescriptorProto, FileDescriptorSet};

const FROM_THE_BUILD: &str = "the descriptors come from the build";

/// As an encoded `FileDescriptorSet`.
pub(crate) static DESCRIPTORS: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let [mut public, private] = [matchpoint_client::DESCRIPTORS, crate::proto::DESCRIPTORS]
        .map(|bytes| FileDescriptorSet::decode(bytes).expect(FROM_THE_BUILD));
    let additions = private.file.into_iter().find(|file| file.name() == "etcd_additions.proto");
    let released = public.file.iter_mut().find(|file| file.name() == "etcd/rpc.proto");
    merge(released.expect(FROM_THE_BUILD), additions.expect(FROM_THE_BUILD));
    public.encode_to_vec()
});

pub(crate) static DESCRIPTOR_POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(&DESCRIPTORS[..]).expect(FROM_THE_BUILD));

fn merge(into: &mut FileDescriptorProto, additions: FileDescriptorProto) {
    let (old_package, new_package) = (format!(".{}.", additions.package()), format!(".{}.", into.package()));
    let rename =
        |name: &mut Option<String>| *name = name.take().map(|name| name.replace(&old_package, &new_package));
    for mut message in additions.message_type {
        message.field.iter_mut().for_each(|field| rename(&mut field.type_name));
        match into.message_type.iter_mut().find(|known| known.name == message.name) {
            Some(known) => known.field.extend(message.field),
            None => into.message_type.push(message),
        }
    }
    for mut service in additions.service {
        service
            .method
            .iter_mut()
            .flat_map(|method| [&mut method.input_type, &mut method.output_type])
            .for_each(rename);
        let known = into.service.iter_mut().find(|known| known.name == service.name);
        known.expect(FROM_THE_BUILD).method.extend(service.method);
    }
}
