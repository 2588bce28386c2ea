//! What the satellite's `/parties` says of a signer.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime};
use serde_json::Value;

use crate::base::{Denial, Reason, Time, digest};
use crate::identity::items;
use crate::jose::{decode_lenient, pem_blocks};

/// The memory of a fingerprint.
const FINGERPRINT_BYTES: usize = 96;

pub(super) struct Party {
    /// From when and until when it adheres to the scheme, or why it does not.
    adherence: Result<(Time, Time), &'static str>,
    /// Of its certificates, in lower case. Empty where the satellite lists none.
    fingerprints: Vec<String>,
}

impl Party {
    /// From the claim `parties_info.data`, in which a search may have found other parties too.
    pub fn among(found: &[Value], identifier: &str) -> Self {
        let mut own = found.iter().filter(|entry| entry.get("party_id").is_some_and(|id| id == identifier));
        let (Some(entry), None) = (own.next(), own.next()) else {
            return Self { adherence: Err("the satellite lists it not at all, or twice"), fingerprints: Vec::new() };
        };
        let fingerprints = items(entry.get("certificates")).flat_map(fingerprints).collect();
        Self { adherence: adherence(entry.get("adherence").unwrap_or(&Value::Null)), fingerprints }
    }

    pub fn weight(&self) -> usize {
        self.fingerprints.len() * FINGERPRINT_BYTES
    }

    /// Returns when its adherence ends. `fingerprint` is that of the certificate that has signed.
    pub fn check(&self, fingerprint: &str, now: Time) -> Result<Time, Denial> {
        let inactive = |why| Reason::UntrustedCertificate.because("the token's signer is no active party").hint(why);
        let (start, end) = self.adherence.map_err(inactive)?;
        if now < start || now >= end {
            return Err(inactive("its adherence has ended, or has not begun"));
        }
        if !self.fingerprints.is_empty() && !self.fingerprints.iter().any(|listed| listed == fingerprint) {
            return Err(Reason::UntrustedCertificate.because("the satellite lists other certificates for this party"));
        }
        Ok(end)
    }
}

fn adherence(given: &Value) -> Result<(Time, Time), &'static str> {
    if text(given, "status") != Some("Active") {
        return Err("its status at the satellite is not `Active`");
    }
    let time = |name, open| text(given, name).map_or(Some(Time(open)), timestamp);
    time("start_date", f64::MIN).zip(time("end_date", f64::MAX)).ok_or("a date of its adherence is no timestamp")
}

/// iSHARE's times are in ISO 8601 and in UTC, whether or not they say so. A date stands for its start.
fn timestamp(text: &str) -> Option<Time> {
    let in_utc = (text.parse::<DateTime<FixedOffset>>().map(|time| time.naive_utc()))
        .or_else(|_| text.parse::<NaiveDateTime>())
        .or_else(|_| text.parse::<NaiveDate>().map(|date| date.and_time(NaiveTime::MIN)));
    in_utc.ok().map(|time| Time(time.and_utc().timestamp() as f64))
}

/// One for each member that names the certificate. One that cannot be read matches no certificate.
fn fingerprints(certificate: &Value) -> impl Iterator<Item = String> {
    let whole = text(certificate, "x5c").map(|given| der(given).map(|der| digest(&der)));
    // iSHARE's manual and FIWARE's satellite differ on the name's case. Both write hex, where JOSE has base64.
    let hashes = ["x5t#s256", "x5t#S256"].into_iter().filter_map(|name| text(certificate, name)).map(|hash| {
        let hex = Some(hash.replace(':', "").to_ascii_lowercase()).filter(|hex| hex.len() == 64);
        hex.or_else(|| Some(base16ct::lower::encode_string(&decode_lenient(hash).filter(|it| it.len() == 32)?)))
    });
    whole.into_iter().chain(hashes).map(Option::unwrap_or_default)
}

/// FIWARE's satellite gives the base64 of the DER, and iSHARE's manual speaks of PEM in base64.
fn der(given: &str) -> Option<Vec<u8>> {
    let from_pem = |text: &str| pem_blocks(text)?.into_iter().next().map(pem::Pem::into_contents);
    from_pem(given).or_else(|| {
        let decoded = decode_lenient(given)?;
        Some(str::from_utf8(&decoded).ok().and_then(from_pem).unwrap_or(decoded))
    })
}

/// Satellites write out members that are not set.
fn text<'a>(object: &'a Value, name: &str) -> Option<&'a str> {
    object.get(name)?.as_str().filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use serde_json::json;

    use super::*;
    use crate::testing::{NOON, merged};

    fn passes(found: &[Value]) -> bool {
        Party::among(found, "C").check(&digest(b"der"), NOON).is_ok()
    }

    fn entry(changes: Value) -> Value {
        merged(json!({ "party_id": "C", "adherence": { "status": "Active" } }), changes)
    }

    #[test]
    fn a_party_is_listed_once_as_active_for_the_present() {
        for (adherence, want) in [
            (json!({ "start_date": "2023-01-31T00:00:00.000Z", "end_date": "2051-09-27T00:00:00" }), true),
            (json!({ "start_date": "2023-01-31", "end_date": "2051-09-27T00:00:00+0000" }), true),
            (json!({ "end_date": "2024-02-01" }), false),
            (json!({ "end_date": "" }), true),
            (json!({ "end_date": "2024-02-01T00:00:00Z" }), false),
            (json!({ "start_date": "2051-01-01T00:00:00Z" }), false),
            (json!({ "end_date": "soon" }), false),
            (json!({ "status": "NotActive" }), false),
            (json!({ "status": "Not Active" }), false),
            (json!({ "status": "Pending" }), false),
            (json!({ "status": "Revoked" }), false),
            (json!({ "status": null }), false),
        ] {
            let adherence = merged(json!({ "status": "Active" }), adherence);
            assert_eq!(passes(&[entry(json!({ "adherence": adherence }))]), want, "{adherence}");
        }
        let (own, other) = (|| entry(json!({})), || entry(json!({ "party_id": "C2" })));
        assert!(passes(&[other(), own()]));
        assert!(!passes(&[]) && !passes(&[other()]) && !passes(&[own(), own()]));
    }

    #[test]
    fn the_signers_certificate_is_among_those_that_are_listed() {
        let base64 = "BQaV4YyEW5P6P1Oe4dN5Gx1bV0G3m0cCkB1yF5c5c5c";
        let pem = |base64| format!("-----BEGIN CERTIFICATE-----\n{base64}\n-----END CERTIFICATE-----\n");
        for (certificates, want) in [
            (json!([{ "x5c": pem("ZGVy") }]), true),
            (json!([{ "x5c": STANDARD.encode(pem("ZGVy")) }]), true),
            (json!([{ "x5c": pem("b2xk") }, { "x5c": STANDARD.encode(pem("b2xk")) }]), false),
            (json!([]), true),
            (json!([{ "subject_name": "C", "x5c": "", "x5t#s256": "" }]), true),
            (json!([{ "x5c": "b2xk" }, { "x5c": "ZGVy" }]), true),
            (json!([{ "x5t#S256": digest(b"der").to_uppercase() }]), true),
            (json!([{ "x5t#s256": digest(b"old") }]), false),
            (json!([{ "x5t#s256": base64 }]), false),
            (json!([{ "x5c": "b2xk" }]), false),
            (json!([{ "x5c": "!" }]), false),
        ] {
            assert_eq!(passes(&[entry(json!({ "certificates": certificates }))]), want, "{certificates}");
        }
    }
}
