/** Turns a bridge line into the target of a link. */
import type { Bridge } from "../spec/Bridge.ts"
import * as Bytes from "../spec/Bytes.ts"
import type { LinkTarget } from "./Target.ts"

/** How to open a link to a bridge. Its line names no Ed25519 identity. */
export const toLinkTarget = ({ endpoint, fingerprint, transport }: Bridge): LinkTarget => ({
  endpoints: [endpoint],
  rsaIdentity: fingerprint === undefined ? undefined : Bytes.fromHex(fingerprint),
  ed25519Identity: undefined,
  transport,
})
