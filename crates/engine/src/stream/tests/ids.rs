use super::limits;
use crate::base::OwnerField;
use crate::base::json::{JsonError, id_of};
use crate::stream::{Item, ItemAction, ItemFilter, Shape, published_items};

#[test]
fn an_id_is_a_string_or_an_integer_in_plain_digits() {
    for (value, want) in [("3", "3"), (r#""3""#, "3"), ("0", "0"), ("-12", "-12"), (r#""\u0061""#, "a")] {
        assert_eq!(id_of(value.as_bytes()).as_deref(), Some(want), "{value}");
    }
    for value in ["3.0", "3e0", "-0", "true", "null", "[3]", "{}", r#""\ud800""#] {
        assert_eq!(id_of(value.as_bytes()), None, "{value}");
    }
}

#[test]
fn a_field_is_a_path_and_is_shown_as_it_was_written() {
    for path in ["id", "owner.id", "c[0].id", "c[].id", "a[][2]", r#"properties["com.a[b]"].x"#, r#"["a.b"]"#] {
        assert_eq!(OwnerField::parse(path).unwrap().to_string(), path);
    }
    for path in ["", "a.", "a..b", "[0]", "[]", "a[", "a[x]", "a]", "a[0]b", "a.[0]", r#"a["b]"#] {
        assert_eq!(OwnerField::parse(path), None, "{path}");
    }
}

#[test]
fn every_id_at_a_field_is_found() {
    for (path, item, as_owner, as_reference) in [
        ("owner.id", r#"{"id":1,"owner":{"id":3}}"#, "3", "3"),
        ("owner.id", r#"{"owner.id":"a","owner":null}"#, "", ""),
        ("c[1].id", r#"{"c":[ {"id":"a"} , {"id":"b"}]}"#, "b", "b"),
        ("c[].id", r#"{"c":[{"id":"a"},{},{"id":4}]}"#, "a 4", "a 4"),
        ("c[].id", r#"{"c":{"id":"a"}}"#, "ambiguous", "ambiguous"),
        ("c[].id", r#"{"c":[{"id":"a","id":"a"}]}"#, "ambiguous", "ambiguous"),
        ("c[].id", r#"{"c":null}"#, "", ""),
        ("t", r#"{"t":["a",null,"b"]}"#, "ambiguous", "a b"),
        ("t", r#"{"t":[["a"]]}"#, "ambiguous", "ambiguous"),
        ("t", r#"{"t":3.0}"#, "ambiguous", "ambiguous"),
        ("t", "7", "7", ""),
    ] {
        let (field, mut got) = (OwnerField::parse(path).unwrap(), Vec::new());
        let policy = &mut |item: &Item<'_>| {
            got = vec![joined(|visit| item.owner_ids(visit)), joined(|visit| item.ids(&field, visit))];
            ItemAction::Drop
        };
        let mut filter = ItemFilter::new(Shape::Plain, field.clone(), limits(99, 8));
        filter.push(format!("[{item}]").as_bytes(), policy, &mut Vec::new()).unwrap();
        assert_eq!(got, [as_owner, as_reference], "{path} in {item}");
    }
}

#[test]
fn every_reading_of_a_published_item_is_shown() {
    let feature = r#"{"type":"Feature","properties":{"source_id":"f"}}"#;
    for (payload, want) in [
        (r#"[{"source_id":"a"},{"source_id":3},{}]"#.to_owned(), "a,3,"),
        (r#"{"source_id":"a"}"#.into(), "a"),
        (r#"[{"source_id":"a","properties":{"source_id":"free text"}}]"#.into(), "a"),
        (format!("[{feature}]"), "f"),
        (r#"[{"source_id":"a","type":"feature","properties":{"source_id":"f"}}]"#.into(), "a,f"),
        (format!(r#"{{"source_id":"a","features":[{feature},{{"properties":{{"source_id":"g"}}}}]}}"#), "a,f,g"),
        (format!(r#"[{{"features":[{{"features":[{feature}]}}]}}]"#), "ambiguous"),
        (format!(r#"[{{"source_id":"a","Features":[{feature}]}}]"#), "ambiguous"),
        (r#"[{"source_id":"a","ſource_id":"b"},{"sourceId":"b"}]"#.into(), "ambiguous,ambiguous"),
        (r#"[{"source_id":"a","type":"Feature","Properties":{}}]"#.into(), "a,ambiguous"),
    ] {
        let mut got = Vec::new();
        let visit = &mut |item: &Item<'_>| {
            got.push(joined(|visit| item.owner_ids(visit)));
            Ok::<_, ()>(())
        };
        published_items(payload.as_bytes(), Shape::Plain, &OwnerField::named("source_id"), visit).unwrap();
        assert_eq!(got.join(","), want, "{payload}");
    }
}

fn joined(read: impl FnOnce(&mut dyn FnMut(&str)) -> Result<(), JsonError>) -> String {
    let mut ids = Vec::new();
    read(&mut |id| ids.push(id.to_owned())).map_or("ambiguous".into(), |()| ids.join(" "))
}
