export type { HostedOnionService, HostOnionOptions } from "../../runtime/node/onion/PromiseOnion.ts"
export type { OnionStatus } from "../../runtime/onion/OnionService.ts"
