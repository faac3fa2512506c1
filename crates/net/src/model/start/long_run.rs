//! The long run of a Markov chain from one state, exact even if the chain has several closed classes: sets of states
//! that it never leaves.
//!
//! States are eliminated one by one, by the method of Grassmann, Taksar and Heyman. It never subtracts, so rare moves
//! keep their accuracy. Iterating would instead seem to settle long before it had.

/// By state: each next state with its chance.
pub type Moves = [Vec<(u32, f64)>];

pub struct Limit {
    /// The states that it keeps visiting, each with its share of the time.
    pub shares: Vec<(usize, f64)>,
    /// The closed classes that it may end in.
    pub classes: usize,
}

/// `start`, and then every state that it can lead to.
pub fn reachable(moves: &Moves, start: usize) -> Vec<usize> {
    let (mut states, mut is_seen, mut at) = (vec![start], vec![false; moves.len()], 0);
    is_seen[start] = true;
    while let Some(&state) = states.get(at) {
        for &(next, _) in &moves[state] {
            if !std::mem::replace(&mut is_seen[next as usize], true) {
                states.push(next as usize);
            }
        }
        at += 1;
    }
    states
}

/// `states` are from [`reachable`]. The time grows as the cube of their number.
pub fn limit(moves: &Moves, states: &[usize]) -> Limit {
    let count = states.len();
    let mut places = vec![0; moves.len()];
    states.iter().enumerate().for_each(|(place, &state)| places[state] = place);
    let mut rows = vec![vec![0.0; count]; count];
    for (row, &state) in rows.iter_mut().zip(states) {
        moves[state].iter().for_each(|&(next, chance)| row[places[next as usize]] += chance);
    }
    // The last state of each closed class has nowhere to go, and is kept.
    let (mut kept, mut leaving) = (Vec::new(), vec![0.0; count]);
    for state in (0..count).rev() {
        let (earlier, rest) = rows.split_at_mut(state);
        let own = &rest[0];
        leaving[state] = own[..state].iter().chain(kept.iter().map(|&end| &own[end])).sum();
        if leaving[state] == 0.0 {
            kept.push(state);
            continue;
        }
        for row in earlier.iter_mut().filter(|row| row[state] > 0.0) {
            let via = row[state] / leaving[state];
            row[..state].iter_mut().zip(own).for_each(|(chance, onward)| *chance += via * onward);
            kept.iter().for_each(|&end| row[end] += via * own[end]);
        }
    }
    let mut shares = Vec::new();
    for &end in &kept {
        let mut weights = vec![(end, 1.0)];
        for state in (end + 1..count).filter(|&state| leaving[state] > 0.0) {
            let entering: f64 = weights.iter().map(|&(from, weight)| weight * rows[from][state]).sum();
            if entering > 0.0 {
                weights.push((state, entering / leaving[state]));
            }
        }
        // The start went last, so its row has the chance of each end.
        let chance = if end == 0 { 1.0 } else { rows[0][end] / leaving[0] };
        let scale = chance / weights.iter().map(|weight| weight.1).sum::<f64>();
        shares.extend(weights.iter().map(|&(state, weight)| (states[state], weight * scale)));
    }
    Limit { shares, classes: kept.len() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing::near;

    #[test]
    fn a_start_between_two_closed_classes_mixes_them() {
        // From 0, by way of 1, the chain ends at 2 with a chance of 1/4. Otherwise it ends between 3 and 4.
        let moves = [
            vec![(1, 0.5), (0, 0.5)],
            vec![(0, 0.6), (2, 0.1), (3, 0.3)],
            vec![(2, 1.0)],
            vec![(4, 1.0)],
            vec![(3, 0.5), (4, 0.5)],
        ];
        let Limit { shares, classes } = limit(&moves, &reachable(&moves, 0));
        assert_eq!((classes, shares.len()), (2, 3));
        for (state, share) in shares {
            near(share, [0.0, 0.0, 0.25, 0.25, 0.5][state], 1e-12);
        }
    }
}
