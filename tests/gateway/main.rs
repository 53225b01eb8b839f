//! Tests of the built binary, through its commands and routes. One test binary, because linking is
//! most of the wait.

#![allow(clippy::unwrap_used, clippy::cast_possible_truncation, reason = "a test should panic")]

mod announcements;
mod api;
mod bad_input;
mod blossom;
mod channels;
mod cli;
mod collections;
mod downloads;
mod following;
mod health;
mod lifecycle;
mod media_route;
mod openapi;
mod pages;
mod races;
mod resumable;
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
