//! Changes of members and shards, each told as one story.
