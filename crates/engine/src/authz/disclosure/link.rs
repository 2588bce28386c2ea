//! The part of a `Link` header that tells nothing of hidden items.
//!
//! A link to another page may repeat the request, and add a page's number or size. A cursor holds values of the
//! page's last item, and the last page gives the total.

use percent_encoding::percent_decode;

use super::query::Paging;
use crate::base::Request;

/// Relations to documents about the API.
const DESCRIPTIONS: [&str; 7] = [
    "http://www.w3.org/ns/json-ld#context",
    "deprecation",
    "describedby",
    "profile",
    "service-desc",
    "service-doc",
    "sunset",
];
const PAGES: [&str; 5] = ["first", "next", "prev", "previous", "self"];

/// The links of one header that may pass, each with no attribute but `rel` and `type`.
pub(super) fn harmless(mut header: &str, requests: &[Request]) -> Vec<String> {
    let mut links = Vec::new();
    while let Some((target, attributes, rest)) = split_link(header) {
        links.extend(rewrite(target, &attributes, requests));
        header = rest;
    }
    links
}

/// The first link's target and attributes, and what follows them.
fn split_link(header: &str) -> Option<(&str, Vec<&str>, &str)> {
    let link = header.trim_start_matches([' ', '\t', ',']).strip_prefix('<')?;
    // Scorpio leaves a query's `>` unencoded.
    let ends_target = |at: &usize| {
        link.get(at + 1..).is_some_and(|rest| matches!(rest.trim_start().bytes().next(), None | Some(b';' | b',')))
    };
    let (target, rest) = link.split_at_checked(link.match_indices('>').map(|(at, _)| at).find(ends_target)?)?;
    let (mut attributes, mut rest) = (Vec::new(), rest.get(1..)?.trim_start());
    while let Some(attribute) = rest.strip_prefix(';') {
        let (attribute, after) = attribute.split_at_checked(attribute_length(attribute))?;
        attributes.push(attribute.trim_end());
        rest = after;
    }
    Some((target, attributes, rest))
}

fn attribute_length(text: &str) -> usize {
    let (mut is_quoted, mut is_escaped) = (false, false);
    let ends = |byte: u8| {
        is_quoted ^= byte == b'"' && !is_escaped;
        is_escaped = is_quoted && byte == b'\\' && !is_escaped;
        !is_quoted && matches!(byte, b';' | b',')
    };
    text.bytes().position(ends).unwrap_or(text.len())
}

fn rewrite(target: &str, attributes: &[&str], requests: &[Request]) -> Option<String> {
    let named = |wanted: &str| {
        attributes.iter().find_map(|attribute| {
            let (name, value) = attribute.split_once('=')?;
            name.trim().eq_ignore_ascii_case(wanted).then(|| (*attribute, value.trim().trim_matches('"')))
        })
    };
    let (rel, relations) = named("rel")?;
    let is_among =
        |known: &[&str]| relations.split(' ').all(|rel| known.iter().any(|known| known.eq_ignore_ascii_case(rel)));
    let target = match (is_among(&DESCRIPTIONS), is_among(&PAGES)) {
        (true, _) => target.to_owned(),
        (_, true) => page(target, requests)?,
        _ => return None,
    };
    let label = named("type").map(|(attribute, _)| format!(";{attribute}")).unwrap_or_default();
    Some(format!("<{target}>;{rel}{label}"))
}

/// `target` without what the service has added of its own. `None` if it does not lead to its page without that.
fn page(target: &str, requests: &[Request]) -> Option<String> {
    let (address, query) = target.split_once('?').unwrap_or((target, ""));
    let mut is_whole = requests.iter().any(|request| repeats_path(address, request));
    let address = if is_whole { address } else { "" };
    let (mut kept, mut has_position) = (Vec::new(), false);
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let name = percent_decode(name.as_bytes()).decode_utf8_lossy();
        let paging = Paging::of(&name, value);
        let asked = || requests.iter().flat_map(Request::parameters).filter(|asked| asked.is(&name));
        has_position |= paging == Some(Paging::Position);
        if paging.is_some() || asked().any(|asked| repeats(value, asked.raw_value)) {
            kept.push(pair);
        } else if asked().next().is_some() {
            return None;
        } else {
            is_whole = false;
        }
    }
    if is_whole { Some(target.to_owned()) } else { has_position.then(|| format!("{address}?{}", kept.join("&"))) }
}

/// A proxy may have added a prefix to the path, or taken one off.
fn repeats_path(address: &str, request: &Request) -> bool {
    let after_host = |(_, rest)| str::split_once(rest, '/').unwrap_or_default().1;
    let path = address.split_once("//").map_or(address, after_host).trim_matches('/');
    let asked = String::from_utf8_lossy(request.raw_path());
    let asked = asked.trim_matches('/');
    asked.ends_with(path) || (!asked.is_empty() && path.ends_with(asked))
}

/// Services repeat a value as it came, encoded in their own way, or decoded.
fn repeats(value: &str, asked: &[u8]) -> bool {
    let unplus = |byte| if byte == b'+' { b' ' } else { byte };
    let is_asked = |value: &mut dyn Iterator<Item = u8>| value.map(unplus).eq(percent_decode(asked).map(unplus));
    is_asked(&mut percent_decode(value.as_bytes())) || is_asked(&mut value.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONTEXT: &str =
        r#"<https://c.example/c.jsonld>; rel="http://www.w3.org/ns/json-ld#context"; type="application/ld+json""#;

    fn passed(target: &str, header: &str) -> String {
        harmless(header, &[Request::new("GET", target)]).join(", ")
    }

    #[test]
    fn links_that_only_page_or_describe_pass_as_they_are() {
        for (target, header) in [
            ("/v2/zones", "<https://hub.example/v2/zones?page=2>; rel=next"),
            ("/hub/v2/zones?page=2", r#"</v2/zones/?page=1&per_page=5>; rel="prev first", <?page=3>; rel=next"#),
            ("/zones?sort=a+b", "</api/zones?sort=a%20b&page%5Bnumber%5D=2>; REL=Next"),
            ("/e?q=eta%3E0%3Bb%3C2&type=A,B", r#"<http://b:9090/e?q=eta>0;b<2&type=A%2CB&offset=2>;rel="next""#),
            ("/e", CONTEXT),
        ] {
            assert_eq!(passed(target, header), header);
        }
    }

    #[test]
    fn nothing_passes_of_totals_cursors_and_items() {
        for (header, want) in [
            ("</t?page=9>; rel=last, </t?page=2>; rel=next", "</t?page=2>; rel=next"),
            (r#"</t?page=2>; rel="next last""#, ""),
            ("</t?_next=SECRET,2>; rel=next", ""),
            ("</t?after=17&limit=1>; rel=next", ""),
            ("</t?page=SECRET>; rel=next", ""),
            ("</t?sort=SECRET&page=2>; rel=next", ""),
            ("</t?page=2&total=99>; rel=next", "</t?page=2>; rel=next"),
            ("</t?page=2#SECRET>; rel=next", ""),
            ("</t/SECRET>; rel=next", ""),
            ("</t/SECRET?page=2>; rel=next", "<?page=2>; rel=next"),
            ("</t/SECRET>; rel=item, </t/SECRET>", ""),
            (r#"</t?page=2>; title="a \", <SECRET>; rel=profile"; rel=next; count=99"#, "</t?page=2>; rel=next"),
            ("SECRET", ""),
        ] {
            assert_eq!(passed("/t?sort=name", header), want, "{header}");
        }
    }

    #[test]
    fn no_mix_of_pieces_lets_a_value_of_the_services_through() {
        const PIECES: [&str; 14] =
            ["</t?", "page=2", "&", "k=SECRET", ">", ">; rel=next", "; rel=next", ", ", ";", "\"", "\\", "é", " ", "="];
        for seed in 0..20_000 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let pieces = (0..rng.u8(..10)).map(|_| PIECES[rng.usize(..PIECES.len())]);
            let header: String = ["</t?"].into_iter().chain(pieces).collect();
            assert!(!passed("/t", &header).contains("SECRET"), "{header}");
        }
    }
}
