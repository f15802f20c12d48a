export { type Action, type Event, start, type State, step } from "../../protocol/link/Link.ts"
export type { TlsSession } from "../../protocol/link/LinkAuth.ts"
export type { Established, Setup } from "../../protocol/link/LinkHandshake.ts"
