export {
  type Action,
  canSend,
  capacity,
  congestionControlled,
  type Event,
  fixed,
  type State,
  step,
} from "../../protocol/stream/Flow.ts"
