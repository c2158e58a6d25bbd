//! S3's errors. Whatever goes wrong below this layer becomes an S3 code here, and nowhere else.

use std::borrow::Cow;
use std::fmt::Display;

use axum::response::Response;
use http::{HeaderValue, StatusCode};

use super::xml::Xml;
use crate::api::server::{BodyError, Lapse, Overloaded};
use crate::fault::Fault;
use crate::model::{self, Condition};

pub type Result<T, E = S3Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($code:ident $status:ident $message:literal,)*) => {
        /// Spelt as clients see it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code {
            $($code,)*
        }

        impl Code {
            fn status_and_message(self) -> (StatusCode, &'static str) {
                match self {
                    $(Code::$code => (StatusCode::$status, $message),)*
                }
            }
        }
    };
}

codes! {
    AccessControlListNotSupported BAD_REQUEST "The bucket does not allow ACLs.",
    AccessDenied FORBIDDEN "Access Denied",
    AccessForbidden FORBIDDEN "This CORS request is not allowed.",
    AuthorizationHeaderMalformed BAD_REQUEST "The authorization header is malformed.",
    AuthorizationQueryParametersError BAD_REQUEST "The presigned URL is malformed.",
    BadDigest BAD_REQUEST "The digest you specified did not match what was received.",
    BadRequest BAD_REQUEST "The request lacks something that it needs.",
    BucketAlreadyExists CONFLICT "The requested bucket name is not available.",
    BucketAlreadyOwnedByYou CONFLICT "The bucket exists, and you own it.",
    BucketNotEmpty CONFLICT "The bucket you tried to delete is not empty.",
    ConditionalRequestConflict CONFLICT "Other writes to this key got in the way. Nothing was written; try again.",
    EntityTooLarge BAD_REQUEST "Your proposed upload exceeds the maximum allowed size.",
    EntityTooSmall BAD_REQUEST "Your proposed upload is smaller than the minimum allowed size.",
    IncompleteBody BAD_REQUEST "The body ended before the number of bytes that the request specified.",
    InsufficientStorage INSUFFICIENT_STORAGE "The disk is full.",
    InternalError INTERNAL_SERVER_ERROR "We encountered an internal error. Please try again.",
    InvalidAccessKeyId FORBIDDEN "The access key id you provided does not exist in our records.",
    InvalidArgument BAD_REQUEST "An argument is not valid.",
    InvalidBucketAclWithObjectOwnership BAD_REQUEST "The bucket's ACL and its ownership conflict.",
    InvalidBucketName BAD_REQUEST "The specified bucket is not valid.",
    InvalidBucketState CONFLICT "The request is not valid with the current state of the bucket.",
    InvalidDigest BAD_REQUEST "The Content-MD5 you specified is not valid.",
    InvalidEncryptionAlgorithmError BAD_REQUEST "The only encryption algorithm is AES256.",
    InvalidLocationConstraint BAD_REQUEST "The specified location constraint is not valid.",
    InvalidPart BAD_REQUEST "A specified part could not be found, or its ETag or checksum did not match.",
    InvalidPartNumber RANGE_NOT_SATISFIABLE "The requested partnumber is not satisfiable.",
    InvalidPartOrder BAD_REQUEST "The list of parts was not in ascending order.",
    InvalidPolicyDocument BAD_REQUEST "The form's policy is not valid.",
    InvalidRange RANGE_NOT_SATISFIABLE "The requested range is not satisfiable.",
    InvalidRequest BAD_REQUEST "The request is not valid.",
    InvalidRetentionPeriod BAD_REQUEST "The default retention period is not valid.",
    InvalidTag BAD_REQUEST "A tag is not valid.",
    InvalidURI BAD_REQUEST "Couldn't parse the specified URI.",
    KeyTooLongError BAD_REQUEST "Your key is too long.",
    MalformedACLError BAD_REQUEST "A grant needs a grantee and a known permission.",
    MalformedPolicy BAD_REQUEST "The policy is not valid.",
    MalformedPOSTRequest BAD_REQUEST "The body is not well-formed multipart/form-data.",
    MalformedTrailerError BAD_REQUEST "The trailer is malformed.",
    MalformedXML BAD_REQUEST "The XML you provided was not well-formed.",
    MaxMessageLengthExceeded BAD_REQUEST "Your request was too big.",
    MaxPostPreDataLengthExceededError BAD_REQUEST "The fields that precede the form's file are too large.",
    MetadataTooLarge BAD_REQUEST "Your metadata headers exceed the maximum allowed metadata size.",
    MethodNotAllowed METHOD_NOT_ALLOWED "The specified method is not allowed against this resource.",
    MissingContentLength LENGTH_REQUIRED "You must provide the Content-Length HTTP header.",
    NoSuchBucket NOT_FOUND "The specified bucket does not exist.",
    NoSuchBucketPolicy NOT_FOUND "The bucket has no policy.",
    NoSuchCORSConfiguration NOT_FOUND "The bucket has no CORS configuration.",
    NoSuchKey NOT_FOUND "The specified key does not exist.",
    NoSuchLifecycleConfiguration NOT_FOUND "The lifecycle configuration does not exist.",
    NoSuchObjectLockConfiguration NOT_FOUND "The specified object does not have that object lock setting.",
    NoSuchPublicAccessBlockConfiguration NOT_FOUND "The bucket has no public access block.",
    NoSuchTagSet NOT_FOUND "The bucket has no tags.",
    NoSuchUpload NOT_FOUND "The specified upload does not exist. It may have been aborted or completed.",
    NoSuchVersion NOT_FOUND "The specified version does not exist.",
    NoSuchWebsiteConfiguration NOT_FOUND "The bucket has no website configuration.",
    NotImplemented NOT_IMPLEMENTED "The request needs a feature that is not implemented.",
    ObjectLockConfigurationNotFoundError NOT_FOUND "The bucket does not have object lock.",
    OwnershipControlsNotFoundError NOT_FOUND "The bucket has no ownership controls.",
    PreconditionFailed PRECONDITION_FAILED "At least one of the pre-conditions you specified did not hold",
    QuotaExceeded FORBIDDEN "The bucket's quota would be exceeded.",
    RequestTimeout BAD_REQUEST "Your connection was not read from or written to within the timeout period.",
    RequestTimeTooSkewed FORBIDDEN "The difference between the request time and the current time is too large.",
    ServiceUnavailable SERVICE_UNAVAILABLE "The service is unable to handle the request.",
    SignatureDoesNotMatch FORBIDDEN "The signature does not match the request. Check your key and signing method.",
    SlowDown SERVICE_UNAVAILABLE "Please reduce your request rate.",
    XAmzContentSHA256Mismatch BAD_REQUEST "The x-amz-content-sha256 you specified does not match the body.",
}

impl Code {
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> S3Error {
        S3Error(Box::new(Inner { code: self, message: message.into(), details: Vec::new(), headers: Vec::new() }))
    }

    pub fn with(self, element: &'static str, value: impl Display) -> S3Error {
        S3Error::from(self).with(element, value)
    }
}

/// Boxed, so that results stay small on the path where nothing fails.
#[derive(Debug)]
pub struct S3Error(Box<Inner>);

#[derive(Debug)]
struct Inner {
    code: Code,
    message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
    headers: Vec<(&'static str, HeaderValue)>,
}

pub fn not_implemented(feature: impl Display) -> S3Error {
    Code::NotImplemented.because(format!("{feature} is not implemented."))
}

pub fn invalid_argument(name: &str, value: &str, problem: &str) -> S3Error {
    Code::InvalidArgument.because(format!("{name} {problem}.")).with("ArgumentName", name).with("ArgumentValue", value)
}

impl S3Error {
    pub fn code(&self) -> Code {
        self.0.code
    }

    pub fn status(&self) -> StatusCode {
        self.0.code.status_and_message().0
    }

    /// Whether an operator should hear of it. Overload is left out, since it would flood the log.
    pub fn is_ours(&self) -> bool {
        self.status().is_server_error() && !matches!(self.code(), Code::NotImplemented | Code::SlowDown)
    }

    /// Adds an element to the error's document.
    pub fn with(mut self, element: &'static str, value: impl Display) -> Self {
        self.0.details.push((element, value.to_string()));
        self
    }

    /// Adds a sentence on what to do.
    pub fn hint(mut self, remedy: &str) -> Self {
        self.0.message = format!("{} {remedy}", self.0.message).into();
        self
    }

    pub fn header(mut self, name: &'static str, value: &str) -> Self {
        self.0.headers.extend(HeaderValue::from_bytes(value.as_bytes()).ok().map(|value| (name, value)));
        self
    }

    pub fn headers(&self) -> impl Iterator<Item = (&'static str, &HeaderValue)> {
        self.0.headers.iter().map(|(name, value)| (*name, value))
    }

    pub fn write(&self, xml: &mut Xml) {
        xml.value("Code", format_args!("{:?}", self.0.code)).text("Message", &parsable(&self.0.message));
    }

    pub fn document(&self, request_id: impl Display) -> Xml {
        let mut xml = Xml::without_namespace("Error");
        self.write(&mut xml);
        for (element, value) in &self.0.details {
            xml.text(element, &parsable(value));
        }
        xml.value("RequestId", request_id);
        xml
    }

    pub fn into_response(self, request_id: impl Display) -> Response {
        let mut response = self.document(request_id).into_response();
        *response.status_mut() = self.status();
        for (name, value) in self.0.headers {
            response.headers_mut().insert(name, value);
        }
        response
    }
}

/// An error that quotes a client's text must still be XML 1.0, or the client never learns its code.
fn parsable(text: &str) -> String {
    text.replace(
        |c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}

impl Display for S3Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?}: {}", self.0.code, self.0.message.escape_debug())
    }
}

impl From<Code> for S3Error {
    fn from(code: Code) -> Self {
        code.because(code.status_and_message().1)
    }
}

impl From<Overloaded> for S3Error {
    fn from(Overloaded: Overloaded) -> Self {
        Code::SlowDown.into()
    }
}

impl From<BodyError> for S3Error {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Broken => Code::IncompleteBody.into(),
            BodyError::Lapsed(Lapse::TimedOut) => Code::RequestTimeout.into(),
            BodyError::Lapsed(Lapse::Shed) => {
                Code::SlowDown.because("The server is busy, and this upload was too slow.")
            }
        }
    }
}

/// Every fault is a 5xx: a write that met one may or may not take effect, which a 4xx would deny.
impl From<Fault> for S3Error {
    fn from(fault: Fault) -> Self {
        let code = match (fault.cause(), &fault) {
            (Fault::Overloaded | Fault::Contended, _) => Code::SlowDown,
            (Fault::DiskFull, _) => Code::InsufficientStorage,
            (_, Fault::Disk(_) | Fault::Corrupt(_) | Fault::TooNew(_) | Fault::Refused(_)) => Code::InternalError,
            _ => Code::ServiceUnavailable,
        };
        code.because(format!("The request failed: {fault}."))
    }
}

impl From<model::Error> for S3Error {
    fn from(error: model::Error) -> Self {
        use model::Error::*;
        let because = |code: Code| code.because(sentence(&error));
        match &error {
            Fault(fault) => fault.clone().into(),
            NoSuchBucket => Code::NoSuchBucket.into(),
            BucketExists { owned_by_caller: true } => Code::BucketAlreadyOwnedByYou.into(),
            BucketExists { owned_by_caller: false } => Code::BucketAlreadyExists.into(),
            BucketNotEmpty => Code::BucketNotEmpty.into(),
            InvalidBucketName(_) => because(Code::InvalidBucketName),
            PublicAccessBlocked(_) => because(Code::AccessDenied),
            AclsDisabled => because(Code::AccessControlListNotSupported),
            AclInUse => because(Code::InvalidBucketAclWithObjectOwnership),
            NoSuchAccessKey => Code::InvalidAccessKeyId.into(),
            NoSuchUpload => Code::NoSuchUpload.into(),
            InvalidPart(number) => because(Code::InvalidPart).with("PartNumber", number),
            InvalidPartOrder => Code::InvalidPartOrder.into(),
            EntityTooSmall { number, .. } => because(Code::EntityTooSmall).with("PartNumber", number),
            EntityTooLarge(limit) => Code::EntityTooLarge.with("MaxSizeAllowed", limit),
            BadChecksum => because(Code::BadDigest),
            TooSlow => because(Code::RequestTimeout),
            NoSuchKey => Code::NoSuchKey.into(),
            NoSuchVersion => Code::NoSuchVersion.into(),
            AccessKeyExpired => because(Code::InvalidAccessKeyId),
            QuotaExceeded { .. } => because(Code::QuotaExceeded),
            InvalidBucketState(_) => because(Code::InvalidBucketState),
            IsDeleteMarker => because(Code::MethodNotAllowed),
            PreconditionFailed => Code::PreconditionFailed.into(),
            Locked(_) => because(Code::AccessDenied),
            AccessKeyExists | Invalid(_) | LockNotEnabled | KeyNeeded | WrongKey => because(Code::InvalidRequest),
        }
    }
}

fn sentence(error: &model::Error) -> String {
    let mut text = format!("{error}.");
    if let Some(initial) = text.get_mut(..1) {
        initial.make_ascii_uppercase();
    }
    text
}

/// The error of a write that had this condition.
pub fn failed_write(condition: &Condition, error: model::Error) -> S3Error {
    match (condition, error) {
        (Condition::Always, error) => error.into(),
        (_, model::Error::Fault(Fault::Contended)) => Code::ConditionalRequestConflict.into(),
        (Condition::Absent, model::Error::PreconditionFailed) => {
            Code::PreconditionFailed.with("Condition", "If-None-Match")
        }
        (_, model::Error::PreconditionFailed) => Code::PreconditionFailed.with("Condition", "If-Match"),
        (_, error) => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_that_surely_lost_gets_a_409() {
        let status = |condition, fault: Fault| failed_write(&condition, fault.into()).status().as_u16();
        assert_eq!(status(Condition::Absent, Fault::Contended), 409);
        assert_eq!(status(Condition::Absent, Fault::Undecided), 503);
        assert_eq!(status(Condition::Always, Fault::Contended), 503);
    }
}
