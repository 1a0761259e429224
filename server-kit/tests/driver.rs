use std::sync::mpsc::{Sender, channel};
use std::thread::sleep;
use std::time::Duration;
use wedge_server_kit::driver::Driver;
use wedge_server_kit::machine::{Event, Machine, Now, Outbox};
use wedge_server_kit::metrics::Report;
use wedge_server_kit::process::now;

const JOBS: u64 = 20;

/// Is so slow that more events arrive while it handles one. Each event is the time when it arose.
struct Slow {
    started: bool,
    times: Sender<(u64, u64)>,
}

impl Machine for Slow {
    type Done = u64;

    fn handle(&mut self, told: Now, event: Event<u64>) -> anyhow::Result<()> {
        if let Event::Done(arose_ms) = event {
            self.times.send((arose_ms, told.monotonic_ms))?;
            sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn poll(&mut self, _: Now) -> anyhow::Result<Outbox<u64>> {
        let mut out = Outbox::default();
        if !std::mem::replace(&mut self.started, true) {
            for job in 0..JOBS {
                out.run(move || {
                    sleep(Duration::from_millis(5 * job));
                    now().monotonic_ms
                });
            }
        }
        Ok(out)
    }

    fn report(&self) -> Report {
        Report::default()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_machine_is_never_told_a_time_from_before_its_event() {
    let (times, seen) = channel();
    let _running = Driver::spawn(Slow { started: false, times }, None);
    for _ in 0..JOBS {
        let (arose_ms, told_ms) = seen.recv_timeout(Duration::from_secs(30)).unwrap();
        assert!(told_ms >= arose_ms, "an event of {arose_ms} ms was handled at {told_ms} ms");
    }
}
