//! Tests of the built binary, through its commands and routes. One test binary, because linking is
//! most of the wait.

#![allow(clippy::unwrap_used, clippy::cast_possible_truncation, reason = "a test should panic")]

mod announcements;
mod api;
mod backup;
mod backup_servers;
mod bad_input;
mod blossom;
mod bucket;
mod catalog_loss;
mod channels;
mod check;
mod cli;
mod cluster;
mod cluster_outages;
mod collections;
mod downloads;
mod encryption;
mod following;
mod get;
mod health;
mod import_torrents;
mod imports;
mod lifecycle;
mod limits;
mod media_route;
mod migrate;
mod mirror;
mod mirrors;
mod moderation;
mod openapi;
mod operations;
mod origins;
mod origins_caching;
mod pages;
mod races;
mod replicas;
mod replicas_index;
mod replicas_restore;
mod resumable;
mod retention;
mod seeder;
mod sessions;
mod storage;
mod support;
mod tracker_http;
mod tracker_udp;
mod tracker_websocket;
mod upgrade;
mod video;
mod video_jobs;
mod webseed;
