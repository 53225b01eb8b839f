import "./lib/copy.js";
import { searchAsTyped } from "./lib/live.js";

searchAsTyped();
