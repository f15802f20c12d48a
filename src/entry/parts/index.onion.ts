export type { OnionClientKeyPair } from "../../runtime/onion/Onions.ts"
export type { OnionService, OnionStatus } from "../../runtime/onion/OnionService.ts"
export type { OnionHandler, OnionServiceOptions, OnionVisit } from "../../runtime/onion/ServiceOptions.ts"
