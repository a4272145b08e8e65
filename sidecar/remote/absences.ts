const TICK_MS = 1_000;
/** A tick that comes this late means that the process or its machine was suspended. */
const STALL_MS = 2_500;
const MAX_REMEMBERED = 200;

/** The times at which this sidecar was not running or could not reach its remote, in milliseconds since 1970. */
export class Absences {
  private periods: [from: number, until: number][] = [[0, Date.now()]];
  private lastTick = Date.now();
  private lastContact = Date.now();
  private isCutOff = false;

  constructor() {
    setInterval(() => this.tick(), TICK_MS).unref();
  }

  noteContact(succeeded: boolean): void {
    if (succeeded && this.isCutOff) this.add(this.lastContact);
    if (succeeded) this.lastContact = Date.now();
    this.isCutOff = !succeeded;
  }

  includes(time: number): boolean {
    this.tick();
    return (
      (this.isCutOff && time >= this.lastContact) || this.periods.some(([from, until]) => from <= time && time <= until)
    );
  }

  private tick(): void {
    if (Date.now() - this.lastTick > STALL_MS) this.add(this.lastTick);
    this.lastTick = Date.now();
  }

  private add(from: number): void {
    this.periods = [...this.periods.slice(-MAX_REMEMBERED), [from, Date.now()]];
  }
}
