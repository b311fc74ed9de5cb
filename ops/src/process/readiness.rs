//! Tells systemd that a node is up, which a unit with `Type=notify` waits for.

use std::io;
use std::os::unix::ffi::OsStrExt;

use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketType, sendto, socket};

pub fn announce() -> io::Result<()> {
    let Some(path) = std::env::var_os("NOTIFY_SOCKET").filter(|path| !path.is_empty()) else { return Ok(()) };
    let address = match path.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name),
        path => SocketAddrUnix::new(path),
    };
    let socket = socket(AddressFamily::UNIX, SocketType::DGRAM, None)?;
    sendto(socket, b"READY=1", SendFlags::DONTWAIT, &address?)?;
    Ok(())
}
