/** The guard algorithm, as a machine. */
export * as GuardMachine from "../../protocol/guard/GuardMachine.ts"
/** What the guard machine draws from: a consensus's guards, or bridges. */
export * as GuardUniverse from "../../protocol/guard/Universe.ts"
/** The learned circuit build timeout. */
export * as BuildTimeout from "../../protocol/path/BuildTimeout.ts"
/** A verified consensus joined to its microdescriptors. */
export * as NetDir from "../../protocol/path/NetDir.ts"
/** Paths to exits. */
export * as Path from "../../protocol/path/Path.ts"
/** A user's rules on which relays may be where. */
export * as Rules from "../../protocol/path/Rules.ts"
/** Weighted picks of single relays. */
export * as Selector from "../../protocol/path/Selector.ts"
/** Paths for onion services, with layer-2 guards. */
export * as Vanguards from "../../protocol/path/Vanguards.ts"
export { type GeoIp, parse as parseGeoIp } from "../../spec/GeoIp.ts"
