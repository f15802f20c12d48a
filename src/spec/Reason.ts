/** Why circuits and streams end. Numbers without a name are kept as numbers. */
import * as Layout from "./layout/Layout.ts"

/** tor-spec §5.4. */
const DESTROY = {
  NONE: 0,
  PROTOCOL: 1,
  INTERNAL: 2,
  REQUESTED: 3,
  HIBERNATING: 4,
  RESOURCELIMIT: 5,
  CONNECTFAILED: 6,
  OR_IDENTITY: 7,
  CHANNEL_CLOSED: 8,
  FINISHED: 9,
  TIMEOUT: 10,
  DESTROYED: 11,
  NOSUCHSERVICE: 12,
}

/** Why a circuit was destroyed or truncated. */
export type DestroyReason = keyof typeof DESTROY | number
export const destroyReason: Layout.Layout<DestroyReason> = Layout.named(Layout.u8, DESTROY)

/** tor-spec §6.3. */
const END = {
  MISC: 1,
  RESOLVEFAILED: 2,
  CONNECTREFUSED: 3,
  EXITPOLICY: 4,
  DESTROY: 5,
  DONE: 6,
  TIMEOUT: 7,
  NOROUTE: 8,
  HIBERNATING: 9,
  INTERNAL: 10,
  RESOURCELIMIT: 11,
  CONNRESET: 12,
  TORPROTOCOL: 13,
  NOTDIRECTORY: 14,
}

/** Why a stream ended. */
export type EndReason = keyof typeof END | number
export const endReason: Layout.Layout<EndReason> = Layout.named(Layout.u8, END)
