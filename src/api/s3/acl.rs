//! How ACLs and owners appear in headers and in XML. Groups and owners can be granted to, but no other single key.

use http::HeaderMap;

use super::call::Call;
use super::error::{Code, Result, invalid_argument, not_implemented};
use super::headers;
use super::xml::{Element, Xml};
use crate::model::Bucket;
use crate::model::access::{Account, Acl, ObjectAccess, Permissions};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const AUTHENTICATED: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";
const GRANT_HEADERS: [(&str, Permissions); 5] = [
    ("x-amz-grant-full-control", Permissions::FULL_CONTROL),
    ("x-amz-grant-read", Permissions::READ),
    ("x-amz-grant-write", Permissions::WRITE),
    ("x-amz-grant-read-acp", Permissions::READ_ACP),
    ("x-amz-grant-write-acp", Permissions::WRITE_ACP),
];

/// Whose bucket or object an ACL is for.
#[derive(Clone, Copy)]
pub struct Owners<'a> {
    pub own: &'a Account,
    pub of_bucket: &'a Account,
}

impl<'a> Owners<'a> {
    /// `owner` is what an object was stored with, and `None` for the bucket itself.
    pub fn new(bucket: &'a Bucket, owner: Option<&'a Account>) -> Self {
        Self { own: bucket.owner_of(owner), of_bucket: &bucket.owner }
    }

    /// A grantee is of a `kind`: `uri`, `id` or `emailAddress`.
    fn grant(self, acl: &mut Acl, (kind, grantee): (&str, &str), permissions: Permissions) -> Result<()> {
        let granted = match (&*kind.to_ascii_lowercase(), grantee) {
            ("uri", EVERYONE) => &mut acl.everyone,
            ("uri", AUTHENTICATED) => &mut acl.authenticated,
            ("id", id) if id == self.own.id => &mut acl.owner,
            ("id", id) if id == self.of_bucket.id => &mut acl.bucket_owner,
            _ => {
                let error = not_implemented(format!("A grant to {grantee:.128}"));
                return Err(error.hint("Give that key rights on the bucket, or name it in a bucket policy."));
            }
        };
        *granted = granted.union(permissions);
        Ok(())
    }

    /// `None` if the headers name no ACL.
    pub fn read_headers(self, headers: &HeaderMap) -> Result<Option<Acl>> {
        let mut granted = None;
        for (name, permissions) in GRANT_HEADERS {
            for grantee in headers::text(headers, name)?.into_iter().flat_map(|list| list.split(',')) {
                let (kind, who) =
                    grantee.split_once('=').ok_or_else(|| invalid_argument(name, grantee, "is not valid"))?;
                self.grant(
                    granted.get_or_insert(Acl::EMPTY),
                    (kind.trim(), who.trim().trim_matches('"')),
                    permissions,
                )?;
            }
        }
        match (headers::text(headers, "x-amz-acl")?.filter(|name| !name.is_empty()), granted) {
            (None, granted) => Ok(granted),
            (Some(_), Some(_)) => {
                Err(Code::InvalidRequest.because("A request cannot have both a canned ACL and grants."))
            }
            (Some(name @ ("aws-exec-read" | "log-delivery-write")), _) => {
                Err(not_implemented(format!("The ACL {name}")))
            }
            (Some(name), _) => {
                Acl::canned(name).map(Some).ok_or_else(|| invalid_argument("x-amz-acl", name, "is not valid"))
            }
        }
    }

    pub fn read_xml(self, policy: &Element) -> Result<Acl> {
        let named = policy.child("Owner").and_then(|owner| owner.child("ID"));
        if named.is_some_and(|id| id.text.trim() != self.own.id) {
            return Err(Code::AccessDenied.because("An ACL cannot change the owner."));
        }
        let mut acl = Acl::EMPTY;
        for grant in policy.child("AccessControlList").iter().flat_map(|list| &list.children) {
            let permissions = Permissions::from_name(grant.required("Permission")?.text.trim());
            let who = grant.required("Grantee")?.children.iter().find(|child| child.name != "DisplayName");
            let (permissions, who) = permissions.zip(who).ok_or(Code::MalformedACLError)?;
            self.grant(&mut acl, (&who.name, who.text.trim()), permissions)?;
        }
        Ok(acl)
    }

    pub fn write_xml(self, mut acl: Acl) -> Xml {
        if self.own == self.of_bucket {
            (acl.owner, acl.bucket_owner) = (acl.owner.union(acl.bucket_owner), Permissions::NONE);
        }
        let mut xml = Xml::new("AccessControlPolicy");
        write_account(&mut xml, "Owner", self.own);
        xml.element("AccessControlList", |xml| {
            for (group, permissions) in [(EVERYONE, acl.everyone), (AUTHENTICATED, acl.authenticated)] {
                write_grants(xml, "Group", permissions, |xml| _ = xml.text("URI", group));
            }
            for (account, permissions) in [(self.own, acl.owner), (self.of_bucket, acl.bucket_owner)] {
                write_grants(xml, "CanonicalUser", permissions, |xml| write_names(xml, account));
            }
        });
        xml
    }
}

fn write_grants(xml: &mut Xml, kind: &'static str, permissions: Permissions, grantee: impl Fn(&mut Xml)) {
    for permission in permissions.names() {
        xml.element("Grant", |xml| _ = xml.typed_element("Grantee", kind, &grantee).text("Permission", permission));
    }
}

fn write_names(xml: &mut Xml, account: &Account) {
    xml.text("ID", &account.id).text("DisplayName", &account.name);
}

pub fn write_account(xml: &mut Xml, element: &'static str, account: &Account) {
    xml.element(element, |xml| write_names(xml, account));
}

/// Whether the headers name an ACL that takes a right of its own. rclone sends `private` with every upload.
pub fn is_shared_by(headers: &HeaderMap) -> bool {
    let is_harmless = |name: &[u8]| matches!(name, b"" | b"private" | b"bucket-owner-full-control");
    headers.get("x-amz-acl").is_some_and(|name| !is_harmless(name.as_bytes()))
        || GRANT_HEADERS.iter().any(|(name, _)| headers.contains_key(*name))
}

/// The owner and ACL of an object that this request makes.
pub fn of_new_object(call: &Call<'_>, bucket: &Bucket) -> Result<ObjectAccess> {
    let writer = call.caller.as_deref();
    let private = ObjectAccess::new(bucket, writer, Acl::default());
    let Some(acl) = Owners::new(bucket, private.owner.as_ref()).read_headers(&call.headers)? else {
        return Ok(private);
    };
    // The one ACL that a bucket without ACLs accepts.
    if Some(acl) != Acl::canned("bucket-owner-full-control") {
        bucket.sharing.check_acl(acl)?;
    }
    Ok(ObjectAccess::new(bucket, writer, acl))
}
