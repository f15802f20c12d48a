/** What can be asked of a directory, and the paths that ask for it (dir-spec appendix B). */
import type * as Either from "effect/Either"
import * as Bytes from "../Bytes.ts"
import type { FormatError } from "../FormatError.ts"
import * as Base64 from "./Base64.ts"
import * as Fingerprint from "./Fingerprint.ts"
import * as Value from "./Value.ts"

type Names = ReadonlyArray<string>

/** Documents to download. Fingerprints and digests may be in any usual spelling. With neither, all are meant. */
export type Resource =
  | { readonly type: keyof typeof WHOLE }
  | {
      readonly type: "server-descriptor" | "extra-info"
      readonly fingerprints?: Names
      readonly digests?: Names
    }
  | { readonly type: "dir-key-certificate-3"; readonly fingerprints?: Names }
  | { readonly type: "microdescriptor"; readonly digests: Names }
  | { readonly type: "consensus-diff"; readonly flavor: "ns" | "microdesc"; readonly baseDigest: string }
  | { readonly type: "hidden-service-descriptor-3"; readonly blindedKey: Uint8Array }

const WHOLE = {
  "network-status-consensus-3": "/tor/status-vote/current/consensus",
  "network-status-microdesc-consensus-3": "/tor/status-vote/current/consensus-microdesc",
  "network-status-vote-3": "/tor/status-vote/current/authority",
  "detached-signature-3": "/tor/status-vote/next/consensus-signatures",
  "bandwidth-file": "/tor/status-vote/next/bandwidth",
} as const

const FOLDERS = {
  "server-descriptor": "/tor/server",
  "extra-info": "/tor/extra",
  "dir-key-certificate-3": "/tor/keys",
}

/** As many as C tor puts in one path, which proxies limit to 4096 bytes. */
const BATCH = 92

/** One request. */
export interface Request {
  readonly path: string
  /** The fingerprints or digests that it names, in hexadecimal. Nothing else may be in the answer. */
  readonly names?: Names
}

/** A digest of 20 or 32 bytes, given in hexadecimal or base64, in upper-case hexadecimal. */
export const parseDigest = (text: string): string | undefined =>
  /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/i.test(text)
    ? text.toUpperCase()
    : (Base64.toHex(text, 20) ?? Base64.toHex(text, 32))

const digest =
  (bytes: number) =>
  (text: string): string => {
    const hex = parseDigest(text)
    return hex?.length === 2 * bytes ? hex : Value.isNot(text, `a digest of ${bytes} bytes`)
  }

const fingerprint = (text: string): string => Fingerprint.parse(text) ?? Value.isNot(text, "a fingerprint")

const batches = (names: Names, path: (batch: Names) => string): Array<Request> => {
  const sorted = [...new Set(names)].sort()
  return Array.from({ length: Math.ceil(sorted.length / BATCH) }, (_, i) =>
    sorted.slice(i * BATCH, (i + 1) * BATCH),
  ).map((batch) => ({ path: path(batch), names: batch }))
}

const requestsOf = (resource: Resource): Array<Request> => {
  switch (resource.type) {
    case "server-descriptor":
    case "extra-info":
    case "dir-key-certificate-3": {
      const folder = FOLDERS[resource.type]
      const { fingerprints, digests } = { digests: undefined, ...resource }
      if (!fingerprints && !digests) return [{ path: `${folder}/all` }]
      return [
        ...batches((fingerprints ?? []).map(fingerprint), (batch) => `${folder}/fp/${batch.join("+")}`),
        ...batches((digests ?? []).map(digest(20)), (batch) => `${folder}/d/${batch.join("+")}`),
      ]
    }
    case "microdescriptor":
      return batches(
        resource.digests.map(digest(32)),
        (batch) => `/tor/micro/d/${batch.map((hex) => Base64.bare(Bytes.fromHex(hex))).join("-")}`,
      )
    case "consensus-diff": {
      const consensus =
        WHOLE[
          resource.flavor === "ns" ? "network-status-consensus-3" : "network-status-microdesc-consensus-3"
        ]
      return [{ path: `${consensus}/diff/${digest(32)(resource.baseDigest)}` }]
    }
    case "hidden-service-descriptor-3":
      return [{ path: `/tor/hs/3/${Base64.bare(resource.blindedKey)}` }]
    default:
      return [
        {
          path: Object.hasOwn(WHOLE, resource.type)
            ? WHOLE[resource.type]
            : Value.isNot(`${resource.type}`, "served by directories"),
        },
      ]
  }
}

/** The requests that fetch a resource. */
export const requests = (resource: Resource): Either.Either<Array<Request>, FormatError> =>
  Value.attempt(() => requestsOf(resource))
