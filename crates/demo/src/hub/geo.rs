//! GeoJSON: the hub's second way to write an object, and what lies inside a fence.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(tag = "type")]
pub enum Geometry {
    Point { coordinates: Vec<f64> },
    Polygon { coordinates: Vec<Vec<Vec<f64>>> },
}

impl Geometry {
    /// The square around a point.
    pub fn square(center: &Self, radius: f64) -> Option<Self> {
        let [x, y] = center.point()?;
        let corners = [[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]];
        Some(Self::Polygon { coordinates: vec![corners.map(|[dx, dy]| vec![x + dx * radius, y + dy * radius]).into()] })
    }

    /// Between two points.
    pub fn distance(&self, other: &Self) -> Option<f64> {
        let ([x1, y1], [x2, y2]) = (self.point()?, other.point()?);
        Some((x2 - x1).hypot(y2 - y1))
    }

    /// Whether this is a polygon with that point in it, by counting the edges that a ray from the point crosses.
    pub fn contains(&self, point: &Self) -> bool {
        let (Self::Polygon { coordinates: rings }, Some([x, y])) = (self, point.point()) else { return false };
        let crosses = |edge: &&[Vec<f64>]| match edge {
            [from, to] => match (from.as_slice(), to.as_slice()) {
                (&[x1, y1, ..], &[x2, y2, ..]) => (y1 > y) != (y2 > y) && x < x1 + (y - y1) / (y2 - y1) * (x2 - x1),
                _ => false,
            },
            _ => false,
        };
        rings.iter().flat_map(|ring| ring.windows(2)).filter(crosses).count() % 2 == 1
    }

    fn point(&self) -> Option<[f64; 2]> {
        if let Self::Point { coordinates } = self { coordinates.first_chunk().copied() } else { None }
    }
}

/// The objects as one FeatureCollection. Each keeps its members, owner included, in `properties`.
pub fn feature_collection(objects: &[Value]) -> Value {
    let feature = |object: &Value| {
        let geometry = ["/position", "/region", "/location/position"].iter().find_map(|place| object.pointer(place));
        json!({ "type": "Feature", "geometry": geometry, "properties": object })
    };
    json!({ "type": "FeatureCollection", "features": objects.iter().map(feature).collect::<Vec<_>>() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_polygon_contains_its_inside_but_not_its_hole() {
        let ring = |low: f64, high: f64| json!([[low, low], [high, low], [high, high], [low, high], [low, low]]);
        let polygon = json!({ "type": "Polygon", "coordinates": [ring(0.0, 10.0), ring(4.0, 6.0)] });
        let polygon: Geometry = serde_json::from_value(polygon).unwrap();
        for (coordinates, inside) in [
            (vec![1.0, 5.0], true),
            (vec![8.0, 5.0, 2.0], true),
            (vec![5.0, 5.0], false),
            (vec![-1.0, 5.0], false),
            (vec![], false),
        ] {
            assert_eq!(
                polygon.contains(&Geometry::Point { coordinates: coordinates.clone() }),
                inside,
                "{coordinates:?}"
            );
        }
    }
}
