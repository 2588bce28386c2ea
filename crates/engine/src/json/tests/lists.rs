use fastrand::Rng;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::random;
use crate::json::{JsonFault, ListFilter, Owner, OwnerField, filter_whole};

#[test]
fn filtering_agrees_with_a_filter_on_serde_json_values_however_the_bytes_are_split() {
    for seed in 0..3_000 {
        let rng = &mut Rng::with_seed(seed);
        let list = list(rng);
        let (text, depth) = (random::spell(rng, &list), random::depth_of(&list));
        let (whole, result) = run(ListFilter::new("id", 1 << 20, depth), &text, usize::MAX);
        assert_eq!(result, Ok(()), "seed {seed}");
        assert_eq!(serde_json::from_str::<Value>(&whole).unwrap(), reference(&list), "seed {seed}");
        for chunk in [1, rng.usize(2..20), rng.usize(20..200)] {
            assert_eq!(run(ListFilter::new("id", 1 << 20, depth), &text, chunk), (whole.clone(), Ok(())), "{seed}");
        }
        let shallow = run(ListFilter::new("id", 1 << 20, depth - 1), &text, rng.usize(1..200));
        assert_eq!(shallow.1, Err(JsonFault::TooDeep), "seed {seed}");
    }
}

#[test]
fn damage_and_tight_limits_give_one_verdict_however_the_bytes_are_split() {
    for seed in 0..6_000 {
        let rng = &mut Rng::with_seed(seed);
        let list = list(rng);
        let mut bytes = random::spell(rng, &list).into_bytes();
        if rng.bool() {
            random::damage(rng, &mut bytes);
        }
        let limit = rng.usize(1..400);
        let (whole, result) = run(ListFilter::new("id", limit, 64), &bytes, usize::MAX);
        let (split, split_result) = run(ListFilter::new("id", limit, 64), &bytes, rng.usize(1..30));
        assert_eq!(result.is_ok(), split_result.is_ok(), "seed {seed}");
        if result.is_ok() {
            assert!(serde_json::from_slice::<IgnoredAny>(&bytes).is_ok(), "seed {seed}");
            assert_eq!(whole, split, "seed {seed}");
            assert_eq!(whole, run(ListFilter::new("id", 1 << 20, 64), &bytes, usize::MAX).0, "seed {seed}");
        }
    }
}

#[test]
fn kept_items_stay_byte_for_byte() {
    for (case, text, want) in [
        ("spelling", r#"[ "p2" , { "id" : "\u00701", "n":1.50 } ,"p1"]"#, r#"[{ "id" : "\u00701", "n":1.50 },"p1"]"#),
        ("nothing owned", r#"["p2",1,null,["p1"],{"id":["p1"]}]"#, "[]"),
        ("owner twice", r#"[{"id":"p1","id":"p1"},{"id":"p1","ID":"p2"},{"id":"p2","\u0069d":"p1"}]"#, "[]"),
        ("type twice", r#"[{"type":"a","type":"Feature","id":"p1","properties":{"id":"p1"}}]"#, "[]"),
        ("properties twice", r#"[{"type":"Feature","properties":{"id":"p1"},"properties":null}]"#, "[]"),
        ("a Feature's own id", r#"[{"type":"Feature","id":"p1","properties":"p1"}]"#, "[]"),
        ("a collection's own id", r#"[{"id":"p1","features":[{"id":"p2"}]}]"#, "[]"),
        (
            "features of a thing",
            r#"[{"features":[1],"id":"p1","type":"a"}]"#,
            r#"[{"features":[1],"id":"p1","type":"a"}]"#,
        ),
        (
            "type last",
            r#"{"bbox":[1],"crs":{},"features":[{"id":"p1"}],"n":2,"type":"FeatureCollection"}"#,
            r#"{"crs":{},"features":[{"id":"p1"}],"type":"FeatureCollection"}"#,
        ),
    ] {
        assert_eq!(run(ListFilter::new("id", 99, 8), text, 3), (want.to_owned(), Ok(())), "{case}");
    }
}

#[test]
fn nothing_is_written_of_an_unknown_shape() {
    for (text, want) in [
        (r#"{"items":[{"id":"p1"}],"crs":"secret"}"#, JsonFault::UnknownShape),
        (r#"{"type":"Feature","features":[{"id":"p1"}]}"#, JsonFault::UnknownShape),
        (r#"{"type":"FeatureCollection","features":{"id":"p1"}}"#, JsonFault::UnknownShape),
        (r#"{"features":[],"features":["p1"]}"#, JsonFault::RepeatedMember),
        (r#""p1""#, JsonFault::UnknownShape),
        ("null", JsonFault::UnknownShape),
        ("\u{1f}\u{8b}\u{8}", JsonFault::UnknownShape),
        ("[INFO] started", JsonFault::Malformed),
        (r#"[{"id":"p1","#, JsonFault::Incomplete),
        ("", JsonFault::Incomplete),
    ] {
        assert_eq!(run(ListFilter::new("id", 99, 8), text, 5), (String::new(), Err(want)), "{text}");
    }
}

#[test]
fn the_item_limit_is_exact_and_applies_to_each_feature() {
    let feature = r#"{"type":"Feature","properties":{"id":"p1"}}"#;
    let features = [feature; 50].join(",");
    for text in [format!("[{features}]"), format!(r#"[{{"features":[{features}]}}]"#)] {
        for chunk in [1, 7, usize::MAX] {
            assert_eq!(run(ListFilter::new("id", feature.len(), 8), &text, chunk), (text.clone(), Ok(())));
            let over = run(ListFilter::new("id", feature.len() - 1, 8), &text, chunk);
            assert_eq!(over, (String::new(), Err(JsonFault::ItemTooLarge)));
        }
    }
}

#[test]
fn a_fault_is_final_and_removed_items_are_counted() {
    let (mut filter, mut out) = (ListFilter::new("id", 99, 8), Vec::new());
    assert_eq!(filter.push(br#"["p2",7,,"#, &mut |_| false, &mut out), Err(JsonFault::Malformed));
    assert_eq!(filter.push(br#""p1"]"#, &mut |_| true, &mut out), Err(JsonFault::Malformed));
    assert_eq!((filter.finish(), filter.removed(), out.len()), (Err(JsonFault::Malformed), 2, 0));
}

#[test]
fn a_flat_list_has_every_owner_at_the_top() {
    let own = r#"{"id":"p1","type":"Feature","properties":{"id":"p2"}}"#;
    let foreign = r#""p1",{"id":"p2","features":[{"id":"p1"}]},{"type":"Feature","properties":{"id":"p1"}}"#;
    for (before, after) in [("[", "]"), (r#"{"@context":"c","features":["#, "]}")] {
        let got = run(ListFilter::flat("id", 99, 8), format!("{before}{foreign},{own}{after}"), 4);
        assert_eq!(got, (format!("{before}{own}{after}"), Ok(())));
    }
}

#[test]
fn an_owner_may_lie_below_the_top_and_other_ids_can_be_read() {
    let list = br#"[{"c":[ {"id":"a"},{"id":"b"}],"s":"x"},{"c":[]},{"c":[{"id":"a","id":"a"}]},{"c":{"id":"a"}}]"#;
    let (field, mut got) = (OwnerField::parse("c[0].id").unwrap(), Vec::new());
    let second = OwnerField::parse("c[1].id").unwrap();
    let show = |owner: Owner<'_>| format!("{owner:?}");
    let keep = &mut |item: &crate::json::Item<'_>| {
        got.push([item.owner(), item.other_id(&second), item.other_id(&OwnerField::named("s"))].map(show).join(" "));
        false
    };
    assert_eq!(filter_whole(list, &field, 8, keep, &mut Vec::new()).map(|tally| tally.removed), Ok(4));
    let none = "Missing Missing Missing";
    assert_eq!(got, [r#"Id("a") Id("b") Id("x")"#, none, "Ambiguous Missing Missing", none]);
    for path in ["", "a.", "[0]", "a[", "a[x]", "a]", "a[0]b"] {
        assert_eq!(OwnerField::parse(path), None, "{path}");
    }
}

fn run(mut filter: ListFilter, bytes: impl AsRef<[u8]>, chunk: usize) -> (String, Result<(), JsonFault>) {
    let mut out = Vec::new();
    let pushed = bytes.as_ref().chunks(chunk).try_for_each(|chunk| filter.push(chunk, &mut |id| id == "p1", &mut out));
    (String::from_utf8_lossy(&out).into_owned(), pushed.and_then(|()| filter.finish()))
}

fn list(rng: &mut Rng) -> Value {
    if rng.u8(..4) == 0 {
        return collection(rng);
    }
    (0..rng.u8(..6)).map(|_| if rng.u8(..4) == 0 { collection(rng) } else { item(rng) }).collect()
}

fn collection(rng: &mut Rng) -> Value {
    let mut collection = random::object(rng, 1);
    collection.insert("features".into(), (0..rng.u8(..5)).map(|_| item(rng)).collect());
    collection.remove("type");
    if rng.u8(..4) > 0 {
        collection.insert("type".into(), json!("FeatureCollection"));
    }
    collection.into()
}

fn item(rng: &mut Rng) -> Value {
    let mut owned = Value::from(random::object(rng, 2));
    owned["id"] = json!(random::pick(rng, &["p1", "p2"]));
    match rng.u8(..3) {
        0 => random::value(rng, 2),
        1 => owned,
        _ => json!({"type": "Feature", "id": random::pick(rng, &["p1", "p2"]), "properties": owned}),
    }
}

fn reference(list: &Value) -> Value {
    let owned = |item: &&Value| {
        let holder = if item["type"] == "Feature" { &item["properties"] } else { item };
        **item == "p1" || holder["id"] == "p1"
    };
    let Value::Array(elements) = list else {
        let mut collection = list.as_object().unwrap().clone();
        collection.retain(|name, _| ["type", "features", "crs"].contains(&name.as_str()));
        collection["features"] = list["features"].as_array().unwrap().iter().filter(owned).cloned().collect();
        return collection.into();
    };
    let keep = |element: &Value| match element.get("features") {
        Some(_) => Some(reference(element)).filter(|collection| collection["features"] != json!([])),
        None => Some(element).filter(owned).cloned(),
    };
    elements.iter().filter_map(keep).collect()
}
