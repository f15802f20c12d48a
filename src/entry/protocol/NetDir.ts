export { byFingerprint, make, type NetDir } from "../../protocol/path/NetDir.ts"
export { type Digested, readAll as readMicrodescriptors } from "../../protocol/document/Microdescriptors.ts"
export type { Hop, Relay } from "../../protocol/path/Relay.ts"
