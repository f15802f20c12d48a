/** Compares every attribute that Debian's python3-stem reads with what we read. */
import { execFile, spawnSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { expect } from "vitest"
import type { AnyDocument } from "../../../src/spec/document/AnyDocument.ts"
import { asStem } from "./as-stem.ts"

export { stemReads } from "./as-stem.ts"

const PYTHON = "/usr/bin/python3"
const script = fileURLToPath(new URL("dump.py", import.meta.url))

/** Without stem its tests show as skipped, except in CI, where they run and fail. */
export const withoutStem =
  process.env["CI"] !== "true" && spawnSync(PYTHON, ["-c", "import stem"]).status !== 0

type Input = Pick<AnyDocument, "type" | "bytes"> & { certificates?: Uint8Array }

const base64 = (bytes?: Uint8Array) => bytes && Buffer.from(bytes).toString("base64")

export const runStem = async (
  documents: ReadonlyArray<Input>,
  validate: boolean,
): Promise<Array<{ documents?: Array<any>; error?: string }>> => {
  const requests = documents.map(({ type, bytes, certificates }) => ({
    type,
    validate,
    base64: base64(bytes),
    certificates: base64(certificates),
  }))
  const running = promisify(execFile)(PYTHON, [script], { maxBuffer: 2 ** 30 })
  running.child.stdin!.on("error", () => {}).end(JSON.stringify(requests))
  const output = (await running).stdout
  return output
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line))
}

/** Valid documents that stem 1.8 refuses to validate, and what makes them valid. These are compared unvalidated. */
const REFUSALS = {
  "dir-spec §3.4.1 allows an empty list of versions, and tor writes one": /'client-versions' line had ''/,
  "proposal 350 made the TAP key optional": /'onion-key' should be followed by|must have a 'onion-key' entry/,

  "CollecTor's bridge statuses have had flag-thresholds since version 1.1":
    /must have a 'r' line:\\nflag-thresholds/,
}

/** Attributes on which stem 1.8 is wrong, and why. */
const DEPARTURES = {
  "a version 2 status is signed through the end of its directory-signature line, not only the keyword":
    /^network-status-2\.digest$/,
}

const sameNumber = (text: string, ours: number) => Number(text) === ours || Date.parse(`${text}Z`) === ours

/** The paths at which stem's value is not ours. It looks at every attribute that stem has. */
const differences = (theirs: any, ours: any, path: string): Array<string> => {
  if (Object.values(DEPARTURES).some((pattern) => pattern.test(path))) return []
  if (theirs !== null && typeof theirs === "object" && ours !== null && typeof ours === "object") {
    // An attribute that only we have is no difference, but an element or a key of a dictionary is.
    const isObject = /^[\w-]+$|(routers|directory_authorities)\.\d+$/.test(path)
    const keys = new Set([...Object.keys(theirs), ...(isObject ? [] : Object.keys(ours))])
    return [...keys].flatMap((key) => differences(theirs[key], ours[key], `${path}.${key}`))
  }
  // stem keeps base64 as it was written, and the values in a bandwidth file as text.
  const isSame =
    (theirs ?? null) === (ours ?? null) ||
    (path.endsWith(".ntor_onion_key") && theirs === `${ours}=`) ||
    (/^bandwidth-file\.(header|measurements)/.test(path) && sameNumber(theirs, ours))
  return isSame
    ? []
    : [
        `${path}: stem has ${JSON.stringify(theirs)?.slice(0, 200)}, we have ${JSON.stringify(ours)?.slice(0, 200)}`,
      ]
}

export const expectSameAsStem = async (documents: ReadonlyArray<AnyDocument>) => {
  const results = await runStem(documents, true)
  const refused = documents.filter((_, i) => results[i]!.error)
  const retried = await runStem(refused, false)
  const found = documents.flatMap((document, i) => {
    const { error } = results[i]!
    if (error && !Object.values(REFUSALS).some((pattern) => pattern.test(error)))
      return [`${document.type}: ${error}`]
    const theirs = (error ? retried[refused.indexOf(document)] : results[i])!
    const ours = asStem(document)
    if (theirs.documents?.length !== ours.length)
      return [`${document.type}: stem gives ${theirs.error ?? theirs.documents?.length}`]
    return ours.flatMap((fields, n) => differences(theirs.documents![n], fields, document.type))
  })
  expect([
    ...new Map(found.map((text) => [text.replace(/\.\d+|: stem has.*/gs, ""), text])).values(),
  ]).toEqual([])
}
