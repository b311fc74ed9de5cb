use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::TcpStream;

use super::*;

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub headers: String,
    /// Empty unless its length is given.
    pub body: String,
}

impl Answer {
    pub async fn read(socket: TcpStream) -> Self {
        let (mut socket, mut head) = (BufReader::new(socket), String::new());
        while !head.ends_with("\r\n\r\n") {
            let count = tokio::time::timeout(PATIENCE, socket.read_line(&mut head)).await.unwrap().unwrap();
            assert!(count > 0, "the answer ends after {head:?}");
        }
        let headers = head.to_lowercase();
        let length = headers.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        socket.read_exact(&mut body).await.unwrap();
        Self { status: head[9..12].parse().unwrap(), headers, body: String::from_utf8(body).unwrap() }
    }

    #[track_caller]
    pub fn json(self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        serde_json::from_str(&self.body).unwrap()
    }
}

/// Sends `request`, such as `GET /`, in HTTP/1.1. The host is `endpoint`, unless one of `headers` names another.
pub async fn http(endpoint: &str, request: &str, headers: &[&str], body: &str) -> Answer {
    let host = format!("Host: {endpoint}");
    let host = Some(&host[..]).filter(|_| !headers.iter().any(|header| header.starts_with("Host:")));
    let headers: String = headers.iter().copied().chain(host).flat_map(|header| [header, "\r\n"]).collect();
    let mut socket = eventually("the port is open", async || TcpStream::connect(endpoint).await.ok()).await;
    let text = format!("{request} HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
    socket.write_all(text.as_bytes()).await.unwrap();
    Answer::read(socket).await
}

/// The value of a series, whose name is given without `matchpoint_`.
pub async fn metric(endpoint: &str, series: &str) -> Option<f64> {
    let (all, start) = (http(endpoint, "GET /metrics", &[], "").await.body, format!("matchpoint_{series} "));
    all.lines().find_map(|line| line.strip_prefix(&start)).map(|value| value.parse().unwrap())
}
