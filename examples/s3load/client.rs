//! One keep-alive connection that signs each request with SigV4.

use std::io::{IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use aws_sigv4::sign::v4;
use sha2::{Digest, Sha256};

#[derive(Clone)]
pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

pub struct Client {
    addr: SocketAddr,
    credentials: Credentials,
    stream: Option<TcpStream>,
    /// The last response's body.
    pub body: Vec<u8>,
}

impl Client {
    pub fn new(addr: SocketAddr, credentials: Credentials) -> Self {
        Self { addr, credentials, stream: None, body: Vec::new() }
    }

    /// Returns the status. `path` and `query` must already be in canonical form.
    pub fn send(&mut self, method: &str, path: &str, query: &str, body: &[u8]) -> Result<u16> {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.connect()?,
        };
        let head = self.signed_head(method, path, query, body.len());
        let mut slices = &mut [IoSlice::new(head.as_bytes()), IoSlice::new(body)][..];
        while slices.iter().any(|slice| !slice.is_empty()) {
            let written = stream.write_vectored(slices)?;
            IoSlice::advance_slices(&mut slices, written);
        }
        let status = self.read_response(&mut stream, method == "HEAD")?;
        self.stream = Some(stream);
        Ok(status)
    }

    fn connect(&self) -> Result<TcpStream> {
        let stream = TcpStream::connect(self.addr)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.set_write_timeout(Some(Duration::from_secs(60)))?;
        Ok(stream)
    }

    fn signed_head(&self, method: &str, path: &str, query: &str, length: usize) -> String {
        const SIGNED: &str = "host;x-amz-content-sha256;x-amz-date";
        let Credentials { access_key, secret_key, region } = &self.credentials;
        let host = self.addr;
        let time = SystemTime::now();
        let now = humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "");
        let scope = format!("{}/{region}/s3/aws4_request", &now[..8]);
        let canonical = format!(
            "{method}\n{path}\n{query}\nhost:{host}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\n\
             x-amz-date:{now}\n\n{SIGNED}\nUNSIGNED-PAYLOAD"
        );
        let digest = hex::encode(Sha256::digest(canonical));
        let key = v4::generate_signing_key(secret_key, time, region, "s3");
        let signature = v4::calculate_signature(key, format!("AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}").as_bytes());
        let mark = if query.is_empty() { "" } else { "?" };
        format!(
            "{method} {path}{mark}{query} HTTP/1.1\r\nhost: {host}\r\nx-amz-date: {now}\r\n\
             x-amz-content-sha256: UNSIGNED-PAYLOAD\r\ncontent-length: {length}\r\n\
             authorization: AWS4-HMAC-SHA256 Credential={access_key}/{scope}, \
             SignedHeaders={SIGNED}, Signature={signature}\r\n\r\n"
        )
    }

    fn read_response(&mut self, stream: &mut TcpStream, head_only: bool) -> Result<u16> {
        let mut buffer = [0; 16 << 10];
        let mut filled = 0;
        loop {
            let read = stream.read(&mut buffer[filled..])?;
            if read == 0 {
                bail!("connection closed before a whole response head");
            }
            filled += read;
            let mut headers = [httparse::EMPTY_HEADER; 48];
            let mut response = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(head) = response.parse(&buffer[..filled])? else { continue };
            let status = response.code.context("no status")?;
            let length = response.headers.iter().find(|h| h.name.eq_ignore_ascii_case("content-length"));
            let rest = (&buffer[head..filled]).chain(stream);
            match length {
                _ if head_only || status == 204 => self.body.clear(),
                Some(header) => self.read_sized(rest, str::from_utf8(header.value)?.parse()?)?,
                None => self.read_chunked(rest)?,
            }
            return Ok(status);
        }
    }

    fn read_sized(&mut self, mut input: impl Read, length: usize) -> Result<()> {
        self.body.resize(length, 0);
        Ok(input.read_exact(&mut self.body)?)
    }

    fn read_chunked(&mut self, input: impl Read) -> Result<()> {
        use std::io::BufRead;
        let mut input = std::io::BufReader::new(input);
        self.body.clear();
        loop {
            let mut line = String::new();
            input.read_line(&mut line)?;
            let size = usize::from_str_radix(line.trim(), 16).context("bad chunk size")?;
            let start = self.body.len();
            self.body.resize(start + size, 0);
            input.read_exact(&mut self.body[start..])?;
            input.read_exact(&mut [0; 2])?;
            if size == 0 {
                return Ok(());
            }
        }
    }
}
