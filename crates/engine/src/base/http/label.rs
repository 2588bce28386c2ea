//! The `Content-Type` of a checked body. The filter reads JSON in UTF-8, so it tells the service to read just that.

use mime::Mime;

use super::Headers;
use crate::base::{Denial, Reason};

pub const PLAIN_JSON: &str = "application/json";

/// Services need these, and find an id where the filter does. Under others, such as JSON:API's, they look elsewhere.
const JSON_SUBTYPES: [&str; 3] = ["ld", "geo", "merge-patch"];

/// The label to forward, without any parameter. `None` where the client did not label its body as JSON.
pub fn json_label(headers: &Headers) -> Option<String> {
    // `mime` refuses parameters that real clients send, such as an empty one or an unquoted URL.
    let label: Mime = headers.text("content-type")?.split(';').next()?.trim().parse().ok()?;
    let subtype = label.subtype().as_str();
    match label.suffix() {
        _ if label.type_() != mime::APPLICATION => None,
        None => (label.subtype() == mime::JSON).then(|| PLAIN_JSON.into()),
        Some(suffix) if suffix != mime::JSON => None,
        Some(_) if JSON_SUBTYPES.contains(&subtype) => Some(label.essence_str().into()),
        Some(_) => Some(PLAIN_JSON.into()),
    }
}

/// Refuses a body that its sender says is not UTF-8, or anything like it.
pub fn check_coding(headers: &Headers) -> Result<(), Denial> {
    let labels = headers.all("content-type").filter_map(|value| str::from_utf8(value).ok()?.parse::<Mime>().ok());
    let mut charsets = labels.filter_map(|label| Some(label.get_param(mime::CHARSET)?.as_str().to_ascii_lowercase()));
    let is_ascii_alike =
        |charset: String| match charset.strip_prefix("iso-8859-").or(charset.strip_prefix("windows-125")) {
            Some(number) => number.parse::<u8>().is_ok(),
            None => matches!(&*charset, "utf-8" | "utf8" | "ascii" | "us-ascii" | "latin1"),
        };
    if headers.has_content_coding() || !charsets.all(is_ascii_alike) {
        return Err(Reason::UnreadableBody.because("the body must be checked, so it must be uncompressed UTF-8"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_essence_of_a_json_label_stays() {
        for (given, want) in [
            ("application/json", Some("application/json")),
            ("Application/JSON;charset=iso-8859-1", Some("application/json")),
            ("application/json;", Some("application/json")),
            ("application/json ; charset=utf-8", Some("application/json")),
            ("application/json; x=application/x-www-form-urlencoded", Some("application/json")),
            ("application/LD+json; profile=\"https://a.example\"", Some("application/ld+json")),
            ("application/ld+json;profile=https://a.example/x", Some("application/ld+json")),
            ("application/merge-patch+json", Some("application/merge-patch+json")),
            ("application/vnd.api+json", Some("application/json")),
            ("application/json-patch+json", Some("application/json")),
            ("application/x-www-form-urlencoded+json", Some("application/json")),
            ("application/x-www-form-urlencoded", None),
            ("multipart/form-data; boundary=json", None),
            ("text/plain;,application/json", None),
            ("application/json,text/plain", None),
            ("application/json+xml", None),
            ("", None),
        ] {
            assert_eq!(json_label(&Headers::from([("content-type", given)])).as_deref(), want, "{given}");
        }
        assert_eq!(json_label(&Headers::default()), None);
    }
}
