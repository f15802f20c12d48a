/**
 * Counts an onion service's descriptor uploads from C tor's HS_DESC events (control-spec §4.1.25). A
 * controller learns from this when the service can be reached.
 */
import type { EventOf } from "../../spec/control/Event.ts"

/** How far the uploads of a service's descriptors are. */
export interface UploadProgress {
  readonly uploaded: number
  readonly failed: number
  readonly pending: number
}

export interface Uploads extends UploadProgress {
  /** The directory of each pending upload. One may have two: a descriptor for each time period. */
  readonly directories: ReadonlyArray<string | undefined>
}

export const none: Uploads = { uploaded: 0, failed: 0, pending: 0, directories: [] }

const UPLOAD_FAILURES: ReadonlyArray<unknown> = ["UPLOAD_REJECTED", "UNEXPECTED"]

/** Gives the same value back for an event that is about something else. `service` has no `.onion`. */
export const step = (uploads: Uploads, service: string, event: EventOf<"HS_DESC">): Uploads => {
  const { action, onionAddress, reason } = event
  const directory = event.directory?.fingerprint
  const { uploaded, failed, pending, directories } = uploads
  if (action === "UPLOAD" && onionAddress === service)
    return { uploaded, failed, pending: pending + 1, directories: [...directories, directory] }
  const index = directories.indexOf(directory)
  if (index < 0) return uploads
  const settled = { uploaded, failed, pending: pending - 1, directories: directories.toSpliced(index, 1) }
  if (action === "UPLOADED" && onionAddress === service) return { ...settled, uploaded: uploaded + 1 }
  // Tor does not say whose upload failed, only where.
  const isFailure =
    action === "FAILED" && (onionAddress ?? service) === service && UPLOAD_FAILURES.includes(reason)
  return isFailure ? { ...settled, failed: failed + 1 } : uploads
}
