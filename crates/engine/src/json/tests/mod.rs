mod documents;
mod lists;
mod random;
