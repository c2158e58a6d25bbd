//! Finds the key that signed a request, whichever way it was signed.

use std::sync::Arc;

use http::HeaderMap;

use super::auth::{self, Claim, Integrity, Received, v2};
use super::error::{Code, Result};
use super::form::Form;
use super::route::Operation;
use super::target::{Target, bucket_in_host};
use super::{DEFAULT_REGION, Service, headers};
use crate::model::{self, AccessKey};

/// How a request was signed, in the words of a policy's conditions.
#[derive(Clone, Copy)]
pub struct Signed {
    pub version: &'static str,
    pub place: &'static str,
}

impl Signed {
    fn new(version: &'static str, is_presigned: bool) -> Self {
        Self { version, place: if is_presigned { "REST-QUERY-STRING" } else { "REST-HEADER" } }
    }
}

const VERSION_2: &str = "AWS";

/// `None` for an anonymous request.
pub type Caller = Option<(Arc<AccessKey>, Signed)>;

impl Service {
    /// `operation` is `None` if the request asks for none that we have.
    pub(super) async fn authenticate(
        &self,
        request: Received<'_>,
        target: &Target<'_>,
        operation: Option<Operation>,
    ) -> Result<(Caller, Option<Integrity>)> {
        if let Some(claim) = v2::Claim::parse(request.headers, request.query)? {
            let key = Box::pin(self.verify_version_2(&claim, request, target)).await?;
            return Ok((Some((key, Signed::new(VERSION_2, claim.is_presigned()))), None));
        }
        let Some(claim) = Claim::parse(request.headers, request.query)? else { return Ok((None, None)) };
        claim.check_time(self.env.now())?;
        match &self.config.region {
            // This is how a client finds out the region.
            Some(_) if operation == Some(Operation::GetBucketLocation) && claim.region == DEFAULT_REGION => {}
            Some(region) => claim.check_region(region)?,
            None => {}
        }
        let (key, seed) = self.signer(claim.key_id, |secret| self.verifier.verify(request, &claim, secret)).await?;
        Ok((Some((key, Signed::new(auth::ALGORITHM, claim.is_presigned()))), Some(seed.integrity(&claim)?)))
    }

    async fn verify_version_2(
        &self,
        claim: &v2::Claim<'_>,
        request: Received<'_>,
        target: &Target<'_>,
    ) -> Result<Arc<AccessKey>> {
        self.check_version_2_is_on()?;
        let mut headers = HeaderMap::clone(request.headers);
        headers::hoist(request.query, &mut headers)?;
        claim.check_time(&headers, self.env.now())?;
        let root = self.config.root_domain.as_deref();
        let is_virtual_host = root.and_then(|root| bucket_in_host(headers::host(&headers), root)).is_some();
        let verify =
            |secret: &str| claim.verify(Received { headers: &headers, ..request }, target, is_virtual_host, secret);
        Ok(self.signer(claim.key_id, verify).await?.0)
    }

    /// A form's signature covers only its policy.
    pub(super) async fn authenticate_form(&self, form: &Form) -> Result<Caller> {
        let required = |name| {
            form.field(name)
                .ok_or_else(|| Code::InvalidArgument.because(format!("A signed form needs the field {name}.")))
        };
        let has_any = |names: &[&str]| names.iter().any(|name| form.field(name).is_some());
        let (key, version) = if has_any(&["x-amz-algorithm", "x-amz-credential", "x-amz-signature"]) {
            let [algorithm, credential, date, signature] =
                ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"].map(required);
            let (claim, policy) = (Claim::from_form(algorithm?, credential?, date?, signature?)?, required("policy")?);
            self.config.region.iter().try_for_each(|region| claim.check_region(region))?;
            (self.signer(claim.key_id, |secret| auth::verify_policy(policy, &claim, secret)).await?.0, auth::ALGORITHM)
        } else if has_any(&["awsaccesskeyid", "signature"]) {
            self.check_version_2_is_on()?;
            let (id, signature, policy) = (required("awsaccesskeyid")?, required("signature")?, required("policy")?);
            let verify = |secret: &str| match v2::signs(secret, policy.as_bytes(), signature) {
                true => Ok(()),
                false => Err(Code::SignatureDoesNotMatch.with("AWSAccessKeyId", id)),
            };
            (self.signer(id, verify).await?.0, VERSION_2)
        } else {
            return Ok(None);
        };
        Ok(Some((key, Signed { version, place: "POST" })))
    }

    fn check_version_2_is_on(&self) -> Result<()> {
        if self.config.refuses_signature_v2 {
            let message =
                "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.";
            return Err(Code::InvalidRequest.because(message));
        }
        Ok(())
    }

    /// The key with this id, if `verify` accepts its secret.
    async fn signer<T>(&self, id: &str, verify: impl Fn(&str) -> Result<T>) -> Result<(Arc<AccessKey>, T)> {
        let (catalog, unknown) = (&self.model.catalog, || Code::InvalidAccessKeyId.with("AWSAccessKeyId", id));
        let key = catalog.key(id).await?.ok_or_else(unknown)?;
        let mismatch = match verify(key.secret.reveal()) {
            Err(error) if error.code() == Code::SignatureDoesNotMatch => error,
            verified => return verified.map(|proof| (key, proof)),
        };
        // The key may have been imported again, with another secret.
        let fresh = Box::pin(catalog.recheck_key(id)).await?.ok_or_else(unknown)?;
        if fresh.uid == key.uid {
            return Err(mismatch);
        }
        if fresh.has_expired(self.env.now()) {
            return Err(model::Error::AccessKeyExpired.into());
        }
        verify(fresh.secret.reveal()).map(|proof| (fresh, proof))
    }
}
