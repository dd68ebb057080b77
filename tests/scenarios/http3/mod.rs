//! What only HTTP/3 has. `transports` runs the other scenarios over it.

mod clients;
mod floods;
mod frames;
mod lifecycle;
mod paths;
mod streams;
