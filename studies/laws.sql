-- Compares the methods of laws.toml, each at its fastest reliable setting for each map and period.
WITH settings AS (
    SELECT *,
        CASE
            WHEN max_perturbation IS NOT NULL THEN adaptation || ', bounded'
            WHEN adaptation <> 'none' THEN adaptation
            WHEN law = 'predictive' THEN 'fixed, alpha ' || alpha_label
            ELSE law
        END AS method,
        CASE WHEN reliability >= 0.95 THEN 1.0 ELSE 0.0 END AS reliable
    FROM cells WHERE sweep IN ('auto', 'adaptive', 'fixed', 'polyak', 'matrices')
), ranked AS (
    SELECT *,
        avg(reliable) OVER rivals AS reliable_share,
        row_number() OVER (rivals ORDER BY reliable DESC, (1 - reliable) * reliability DESC, mean_evaluations) AS place
    FROM settings WINDOW rivals AS (PARTITION BY map, period, method)
), best AS (
    SELECT *, (
        SELECT avg(largest_perturbation) FROM runs r
        WHERE r.sweep = ranked.sweep AND r.cell = ranked.cell AND r.outcome = 'converged'
    ) AS perturbation
    FROM ranked WHERE place = 1
)
SELECT map, method, min(reliability) AS least_reliability, avg(mean_evaluations) AS evaluations,
    avg(perturbation) AS perturbation, avg(reliable_share) AS reliable_settings
FROM best GROUP BY map, method ORDER BY map DESC, evaluations
